//! Shares a connection's one budget among its outgoing tracks.

use crate::units::Bitrate;

/// What a track asks for, on the wire.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub weight: f64,
    /// It gets this even if the link does not carry it.
    pub floor: Bitrate,
    /// It has no use for more.
    pub demand: Bitrate,
}

impl Claim {
    /// For what is sent whatever the budget is.
    pub fn fixed(rate: Bitrate) -> Self {
        Self { weight: 1.0, floor: rate, demand: rate }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { floor: self.floor * factor, demand: self.demand * factor, ..self }
    }

    fn at(self, level: Bitrate) -> Bitrate {
        (level * self.weight).min(self.demand).max(self.floor)
    }
}

/// One claim's share of `total`, beside the `others`. Shares follow the weights, and what one has no use
/// for goes to the rest.
pub fn share(total: Bitrate, own: Claim, others: &[Claim]) -> Bitrate {
    let taken = |level| others.iter().fold(own.at(level), |sum, claim| sum + claim.at(level));
    // Finds the rate for each unit of weight at which the total is used up.
    let (mut low, mut high) = (Bitrate::ZERO, own.demand * own.weight.recip());
    for _ in 0..32 {
        let middle = (low + high) * 0.5;
        *(if taken(middle) > total { &mut high } else { &mut low }) = middle;
    }
    own.at(high)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_the_weights_within_floor_and_demand_and_nothing_is_left_over() {
        let claim = |weight, floor, demand| Claim {
            weight,
            floor: Bitrate::kbps(floor),
            demand: Bitrate::kbps(demand),
        };
        let claims = [claim(4.0, 16.0, 2000.0), claim(1.0, 50.0, 2000.0), claim(1.0, 0.0, 100.0)];
        let shares = |total| {
            [(0, [1, 2]), (1, [0, 2]), (2, [0, 1])].map(|(own, others)| {
                share(Bitrate::kbps(total), claims[own], &others.map(|it| claims[it]))
                    .as_kbps()
                    .round()
            })
        };
        assert_eq!(shares(10.0), [16.0, 50.0, 0.0]);
        assert_eq!(shares(480.0), [320.0, 80.0, 80.0]);
        assert_eq!(shares(1100.0), [800.0, 200.0, 100.0]);
        assert_eq!(shares(9000.0), [2000.0, 2000.0, 100.0]);
    }
}
