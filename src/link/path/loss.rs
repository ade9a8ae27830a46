//! Estimates a loss rate that is constant for long periods and then changes abruptly.
//!
//! A moving average is either noisy or slow. This estimator averages every sample since the last
//! change, and detects a change with a likelihood-ratio test of the newest samples against the older
//! ones.

/// The sample count above which older samples are discounted, so that a gradual change is followed.
const MAX_LOSS_SAMPLE_COUNT: f64 = 1024.0;
/// An estimate from fewer samples is computed as if the missing samples had been delivered.
const MIN_LOSS_SAMPLE_COUNT: f64 = 32.0;
/// The lengths of the newest sample windows that are tested are the multiples of this value.
const SAMPLE_WINDOW_LEN_STEP: u32 = 4;
/// The log-likelihood ratios above which a change is suspected, and above which it is accepted.
const SUSPECTED_LOSS_CHANGE_THRESHOLD: f64 = 2.5;
const LOSS_CHANGE_ACCEPT_THRESHOLD: f64 = 10.0;

#[derive(Clone, Copy, Default)]
pub struct LossEstimator {
    /// The numbers of samples, and of lost samples, since the last change.
    sample_count: f64,
    lost_count: f64,
    /// One bit for each of the newest samples, set if it was lost. Bit 0 is the newest.
    loss_history_bits: u128,
    is_change_suspected: bool,
}

impl LossEstimator {
    pub fn record_sample(&mut self, is_lost: bool) {
        if self.sample_count >= MAX_LOSS_SAMPLE_COUNT {
            self.lost_count *= 1.0 - 1.0 / self.sample_count;
            self.sample_count -= 1.0;
        }
        self.sample_count += 1.0;
        self.lost_count += f64::from(is_lost);
        self.loss_history_bits = self.loss_history_bits << 1 | u128::from(is_lost);
        self.is_change_suspected = false;
        if self.lost_count >= 1.0 {
            self.detect_loss_rate_change();
        }
    }

    fn detect_loss_rate_change(&mut self) {
        let unchanged_log_likelihood = compute_log_likelihood(self.lost_count, self.sample_count);
        let window_sample_counts =
            (SAMPLE_WINDOW_LEN_STEP..=u128::BITS).step_by(SAMPLE_WINDOW_LEN_STEP as usize);
        let likeliest_change_window = window_sample_counts
            .take_while(|sample_window_len| f64::from(*sample_window_len) < self.sample_count)
            .map(|sample_window_len| {
                let lost_count = f64::from(
                    (self.loss_history_bits << (u128::BITS - sample_window_len)).count_ones(),
                );
                let sample_count = f64::from(sample_window_len);
                let rate_change_log_likelihood = compute_log_likelihood(lost_count, sample_count)
                    + compute_log_likelihood(
                        self.lost_count - lost_count,
                        self.sample_count - sample_count,
                    );
                (
                    rate_change_log_likelihood - unchanged_log_likelihood,
                    lost_count,
                    sample_count,
                )
            })
            .max_by(|first_compared_window, compared_loss_window| {
                first_compared_window.0.total_cmp(&compared_loss_window.0)
            });
        let Some((likelihood_ratio, lost_count, sample_count)) = likeliest_change_window else {
            return;
        };
        self.is_change_suspected = likelihood_ratio > SUSPECTED_LOSS_CHANGE_THRESHOLD;
        if likelihood_ratio > LOSS_CHANGE_ACCEPT_THRESHOLD {
            self.lost_count = lost_count;
            self.sample_count = sample_count;
        }
    }

    /// Returns the estimated loss rate. One loss is not counted, as it does not establish a rate.
    pub fn get_loss_rate(&self) -> f64 {
        (self.lost_count - 1.0).max(0.0) / self.sample_count.max(MIN_LOSS_SAMPLE_COUNT)
    }

    /// Returns whether there are too few samples for the losses among them.
    pub fn is_preliminary(&self) -> bool {
        self.lost_count > 0.0 && self.sample_count < MIN_LOSS_SAMPLE_COUNT
    }

    /// Returns whether further samples are likely to change the estimate.
    pub fn needs_more_samples(&self) -> bool {
        self.is_change_suspected || self.is_preliminary()
    }
}

/// Returns the maximum log-likelihood of `lost_count` losses in `sample_count` Bernoulli trials.
fn compute_log_likelihood(lost_count: f64, sample_count: f64) -> f64 {
    [lost_count, sample_count - lost_count]
        .into_iter()
        .filter(|bernoulli_outcome_count| *bernoulli_outcome_count > 0.0)
        .map(|bernoulli_outcome_count| {
            bernoulli_outcome_count * (bernoulli_outcome_count / sample_count).ln()
        })
        .sum()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::crypto::SecureRng;

    #[test]
    fn estimate_follows_step_within_100_samples_and_then_converges() {
        for seed in 0..20 {
            let mut rng = SecureRng::seed_from_u64(seed);
            let mut loss_estimator = LossEstimator::default();
            for loss_rate in [0.0, 0.3, 0.0, 0.7, 0.1] {
                for (sample_count, tolerance) in [(100, 0.16), (1000, 0.06)] {
                    (0..sample_count)
                        .for_each(|_| loss_estimator.record_sample(rng.random_bool(loss_rate)));
                    let estimated_loss_rate = loss_estimator.get_loss_rate();
                    assert!(
                        (estimated_loss_rate - loss_rate).abs() < tolerance,
                        "seed {seed}: {estimated_loss_rate} for {loss_rate} after {sample_count} samples"
                    );
                }
            }
        }
    }

    #[test]
    fn single_loss_is_not_counted() {
        let mut loss_estimator = LossEstimator::default();
        loss_estimator.record_sample(true);
        assert_eq!(loss_estimator.get_loss_rate(), 0.0);
        assert!(loss_estimator.needs_more_samples());
    }
}
