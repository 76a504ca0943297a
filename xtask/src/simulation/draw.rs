//! The distributions that the simulation draws from.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

pub struct Draw(StdRng);

impl Draw {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..=high)
    }

    /// Even on a logarithmic scale.
    pub fn spread(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    /// Log-normal.
    pub fn typically(&mut self, median: f64, deviation_of_logarithm: f64) -> f64 {
        median * (deviation_of_logarithm * self.0.sample::<f64, _>(StandardNormal)).exp()
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        mean * self.0.sample::<f64, _>(Exp1)
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    /// The last takes what the others' shares leave.
    pub fn one_of<T: Copy>(&mut self, shares: &[(f64, T)]) -> T {
        let mut left: f64 = self.0.random();
        let is_it = |(share, _): &&(f64, T)| {
            left -= share;
            left < 0.0
        };
        shares.iter().find(is_it).unwrap_or(&shares[shares.len() - 1]).1
    }

    /// One of the subscribers whom anyone may ring.
    pub fn subscriber(&mut self) -> u64 {
        5_000_000_000 + self.0.random_range(0..200_000)
    }
}
