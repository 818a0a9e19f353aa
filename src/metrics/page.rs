//! One scrape's metrics. Names are given without `shardkeep_`, and a counter's without `_total`.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Debug, Default)]
pub struct Page(Vec<Family>);

#[derive(Debug)]
pub struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<(Vec<(&'static str, String)>, Value)>,
}

#[derive(Debug)]
pub enum Value {
    Number(f64),
    /// Each bucket has its upper bound in seconds, and counts what no earlier bucket does.
    Times {
        sum_seconds: f64,
        count: u64,
        buckets: Vec<(f64, u64)>,
    },
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl From<$type> for Value {
            fn from(number: $type) -> Self {
                Self::Number(number as f64)
            }
        }
    )*};
}
numbers!(f64, u32, u64, usize);

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Number(flag.into())
    }
}

impl Value {
    pub fn seconds(ms: impl Into<i128>) -> Self {
        Self::Number(ms.into() as f64 / 1000.0)
    }

    /// From `counts` whose entry `n` is bounded by `2^n` units, with a bucket for each `n` in `shown`.
    pub fn doublings(
        counts: &[u64],
        sum: u64,
        units_a_second: f64,
        shown: RangeInclusive<usize>,
    ) -> Self {
        let bucket = |n: usize| {
            let first = if n == *shown.start() { 0 } else { n };
            ((1u64 << n) as f64 / units_a_second, counts.iter().take(n + 1).skip(first).sum())
        };
        Self::Times {
            sum_seconds: sum as f64 / units_a_second,
            count: counts.iter().sum(),
            buckets: shown.clone().map(bucket).collect(),
        }
    }
}

impl Page {
    pub fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, help, MetricType::Gauge)
    }

    pub fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, help, MetricType::Counter)
    }

    pub fn histogram(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, help, MetricType::Histogram)
    }

    fn family(&mut self, name: &'static str, help: &'static str, kind: MetricType) -> &mut Family {
        self.0.push_mut(Family { name, help, kind, series: Vec::new() })
    }

    pub fn text(self) -> String {
        let (mut registry, mut text) = (Registry::with_prefix("shardkeep"), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).expect("a string takes all");
        text
    }
}

impl Family {
    pub fn is(&mut self, value: impl Into<Value>) {
        self.series.push((Vec::new(), value.into()));
    }

    /// Without a value the metric is left out.
    pub fn maybe(&mut self, value: Option<impl Into<Value>>) {
        self.series.extend(value.map(|value| (Vec::new(), value.into())));
    }

    /// A series for each value of one label.
    pub fn by(
        &mut self,
        label: &'static str,
        values: impl IntoIterator<Item = (impl Display, impl Into<Value>)>,
    ) {
        for (key, value) in values {
            self.series.push((vec![(label, key.to_string())], value.into()));
        }
    }

    pub fn by_shard(&mut self, values: impl IntoIterator<Item: Into<Value>>) {
        self.by("shard", values.into_iter().enumerate());
    }
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Family { name, help, kind, series } in self.0.iter().filter(|it| !it.series.is_empty())
        {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in series {
                let mut encoder = family.encode_family(labels)?;
                match (value, kind) {
                    (Value::Number(number), MetricType::Counter) => {
                        encoder.encode_counter::<NoLabelSet, _, f64>(number, None)?
                    }
                    (Value::Number(number), _) => encoder.encode_gauge(number)?,
                    (Value::Times { sum_seconds, count, buckets }, _) => encoder
                        .encode_histogram::<NoLabelSet>(*sum_seconds, *count, buckets, None)?,
                }
            }
        }
        Ok(())
    }
}
