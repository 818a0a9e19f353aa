//! Tables that line up in a terminal and are Markdown too.

/// Renders `rows`, the first of which is the header. The first `label_columns` columns are aligned
/// left, and the rest, which hold numbers, right.
pub fn render(rows: &[Vec<String>], label_columns: usize) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..rows[0].len()).filter_map(width).collect();
    let line = |cell: &dyn Fn(usize, usize) -> String| {
        let cells: Vec<_> = widths.iter().enumerate().map(|(at, &width)| cell(at, width)).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    let row = |row: &Vec<String>| {
        line(&|at, width| match at < label_columns {
            true => format!("{:<width$}", row[at]),
            false => format!("{:>width$}", row[at]),
        })
    };
    let rule = line(&|at, width| format!("{:->width$}", if at < label_columns { "" } else { ":" }));
    [row(&rows[0]), rule].into_iter().chain(rows[1..].iter().map(row)).collect()
}

/// At least three significant digits, with thousands separated.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    let mut text = format!("{value:.decimals$}");
    let first_digit = usize::from(value.is_sign_negative());
    let mut at = text.find('.').unwrap_or(text.len());
    while at > first_digit + 3 {
        at -= 3;
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_and_group_thousands() {
        let shown = [0.0, 0.0123, 1.234, 12.34, 123.4, -123_456.0, 1_234_567.8].map(number);
        assert_eq!(shown, ["0", "0.012", "1.23", "12.3", "123", "-123,456", "1,234,568"]);
    }

    #[test]
    fn labels_go_left_and_numbers_right() {
        let rows = [["name", "value"], ["a", "1"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(render(&rows, 1), "| name | value |\n| ---- | ----: |\n| a    |     1 |\n");
    }
}
