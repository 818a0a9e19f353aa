//! Repeated runs, reduced to medians, spreads and ratios, as a table or JSON.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::cases::Case;
use crate::figures::{Better, Figures, Metric};
use crate::table;

/// Every run of one case.
pub struct CaseRuns {
    pub case: &'static Case,
    pub by_server: Vec<Vec<Result<Figures>>>,
}

impl CaseRuns {
    pub fn new(case: &'static Case, servers: usize) -> Self {
        Self { case, by_server: (0..servers).map(|_| Vec::new()).collect() }
    }

    fn rows(&self) -> Vec<Row> {
        let mut metrics = Vec::new();
        for &(metric, _) in self.by_server.iter().flatten().flatten().flat_map(|run| &run.0) {
            if !metrics.contains(&metric) {
                metrics.push(metric);
            }
        }
        let row = |metric| {
            // A server that failed a run gets no figure from the runs that it happened to survive.
            let sample = |runs: &Vec<Result<Figures>>| {
                let runs: Option<Vec<_>> = runs.iter().map(|run| run.as_ref().ok()).collect();
                Sample::of(runs?.iter().filter_map(|run| run.get(metric)).collect())
            };
            Row { case: self.case, metric, samples: self.by_server.iter().map(sample).collect() }
        };
        metrics.into_iter().map(row).collect()
    }
}

/// One server's values of one metric.
pub struct Sample {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    runs: Vec<f64>,
}

impl Sample {
    pub(super) fn of(runs: Vec<f64>) -> Option<Self> {
        let mut sorted = runs.clone();
        sorted.sort_by(f64::total_cmp);
        let (min, max) = (*sorted.first()?, *sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Self { median, min, max, runs })
    }

    pub(super) fn cell(&self) -> String {
        let spread = (self.max - self.min) / 2.0 / self.median * 100.0;
        match self.runs.len() > 1 && spread.is_finite() {
            true => format!("{} ±{spread:.0}%", table::number(self.median)),
            false => table::number(self.median),
        }
    }
}

/// One metric of one case, on every server.
pub struct Row {
    pub case: &'static Case,
    pub metric: &'static Metric,
    pub samples: Vec<Option<Sample>>,
}

/// How the first server stands to the best of the others.
pub struct Standing {
    best_peer: usize,
    /// Its median over that peer's.
    ratio: f64,
    /// The ratio, turned so that above 1 is always better.
    pub lead: f64,
}

impl Standing {
    pub(super) fn of(samples: &[Option<Sample>], better: Better) -> Option<Self> {
        let own = samples[0].as_ref()?.median;
        let against = |(best_peer, sample): (usize, &Option<Sample>)| {
            let ratio = own / sample.as_ref()?.median;
            let lead = if better == Better::Higher { ratio } else { ratio.recip() };
            Some(Self { best_peer, ratio, lead })
        };
        let peers = samples.iter().enumerate().skip(1).filter_map(against);
        peers.min_by(|a, b| a.lead.total_cmp(&b.lead)).filter(|best| best.lead.is_finite())
    }
}

impl Row {
    pub fn standing(&self) -> Option<Standing> {
        Standing::of(&self.samples, self.metric.better?)
    }
}

/// One figure of every server.
pub(super) fn json_of(
    servers: &[String],
    samples: &[Option<Sample>],
    better: Option<Better>,
) -> Value {
    let mut entry = Value::Null;
    for (server, sample) in servers.iter().zip(samples) {
        if let Some(Sample { median, min, max, runs }) = sample {
            entry["servers"][server] =
                json!({ "median": median, "min": min, "max": max, "runs": runs });
        }
    }
    if let Some(Standing { best_peer, ratio, lead }) =
        better.and_then(|it| Standing::of(samples, it))
    {
        entry["best_peer"] = json!(servers[best_peer]);
        entry["ratio"] = json!(ratio);
        entry["lead"] = json!(lead);
    }
    entry
}

struct Failure {
    case: &'static str,
    server: String,
    error: String,
}

pub struct Summary {
    pub servers: Vec<String>,
    pub rows: Vec<Row>,
    failures: Vec<Failure>,
}

impl Summary {
    pub fn new(servers: Vec<String>, cases: &[CaseRuns]) -> Self {
        let mut failures = Vec::new();
        for CaseRuns { case, by_server } in cases {
            for (server, runs) in servers.iter().zip(by_server) {
                failures.extend(runs.iter().filter_map(|run| {
                    let error = format!("{:#}", run.as_ref().err()?);
                    Some(Failure { case: case.name, server: server.clone(), error })
                }));
            }
        }
        Self { servers, rows: cases.iter().flat_map(CaseRuns::rows).collect(), failures }
    }

    pub fn ensure_complete(&self) -> Result<()> {
        ensure!(self.failures.is_empty(), "{} of the runs failed", self.failures.len());
        Ok(())
    }

    pub fn table(&self) -> String {
        let line = |labels: [&str; 2], cells: Vec<String>, lead: String| {
            labels.map(String::from).into_iter().chain(cells).chain([lead]).collect()
        };
        let mut lines = vec![line(["case", "figure"], self.servers.clone(), "lead".into())];
        for row in &self.rows {
            let cell = |sample: &Option<Sample>| sample.as_ref().map_or("-".into(), Sample::cell);
            let lead = row.standing().map(|standing| format!("{:.2}x", standing.lead));
            let cells = row.samples.iter().map(cell).collect();
            lines.push(line([row.case.name, row.metric.label], cells, lead.unwrap_or_default()));
        }
        format!(
            "{}\nMedians, ± half the range of the runs. Lead: how many times better {} is than the \
             best of the others.\n",
            table::render(&lines, 2),
            self.servers[0]
        )
    }

    pub fn json(&self) -> Value {
        let mut cases = json!({});
        for row in &self.rows {
            cases[row.case.name][row.metric.key] =
                json_of(&self.servers, &row.samples, row.metric.better);
        }
        let failures = self.failures.iter().map(|Failure { case, server, error }| {
            json!({ "case": case, "server": server, "error": error })
        });
        json!({ "servers": self.servers, "cases": cases, "failures": failures.collect::<Value>() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::cases::CASES;
    use crate::figures::metric;

    fn row(metric: &'static Metric, by_server: &[&[Option<f64>]]) -> Row {
        let run = |value: &Option<f64>| match value {
            Some(value) => Ok(Figures(vec![(metric, *value)])),
            None => Err(anyhow::anyhow!("a wrong reply")),
        };
        let by_server = by_server.iter().map(|runs| runs.iter().map(run).collect()).collect();
        CaseRuns { case: &CASES[0], by_server }.rows().remove(0)
    }

    #[test]
    fn a_cell_is_the_median_and_half_the_range() {
        assert_eq!(Sample::of(vec![130.0, 90.0, 100.0]).unwrap().cell(), "100 ±20%");
        assert_eq!(Sample::of(vec![3.0, 1.0]).unwrap().cell(), "2 ±50%");
    }

    #[test]
    fn the_lead_is_over_the_best_peer_whichever_way_is_better() {
        let values: [&[_]; 3] = [&[Some(2.0)], &[Some(4.0)], &[Some(8.0)]];
        let time = row(&metric::LOAD, &values).standing().unwrap();
        assert_eq!((time.best_peer, time.ratio, time.lead), (1, 0.5, 2.0));
        let speed = row(&metric::THROUGHPUT, &values).standing().unwrap();
        assert_eq!((speed.best_peer, speed.ratio, speed.lead), (2, 0.25, 0.25));
    }

    #[test]
    fn one_failed_run_withholds_the_figure() {
        let row = row(&metric::LOAD, &[&[Some(1.0), None], &[Some(2.0), Some(2.0)]]);
        assert!(row.samples[0].is_none() && row.samples[1].is_some() && row.standing().is_none());
    }
}
