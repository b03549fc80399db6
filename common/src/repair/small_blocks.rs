//! Makes `reed-solomon-simd` quick for small blocks. Its decoder evaluates the polynomial that locates the lost
//! shards at all 65,536 points of its field, which delays each repaired frame by about a millisecond.

use reed_solomon_simd::engine::{
    DefaultEngine, Engine, GF_MODULUS, GF_ORDER, GfElement, ShardsRefMut, tables,
};

use super::MAX_BLOCK_PACKETS;

/// A block's packets and its parity lie at this many of the first points, and the decoder reads no others.
const POINTS: usize = 2 * MAX_BLOCK_PACKETS.next_power_of_two();

/// The library's own engine, except that it evaluates only those points.
#[derive(Default)]
pub struct SmallBlocks(DefaultEngine);

impl Engine for SmallBlocks {
    /// Replaces each point's mark, which is 1 if it is lost, by the logarithm of the product of its distances
    /// from the lost ones.
    fn eval_poly(erasures: &mut [GfElement; GF_ORDER], _: usize) {
        // The unused points all have one mark. The distances from all points have the product 1, so if those
        // count as lost, it is enough to divide by the distances from the few that are not.
        let unused = erasures[POINTS];
        let others = Vec::from_iter((0..POINTS).filter(|it| erasures[*it] != unused));
        let log = &tables::get_exp_log().log;
        for (point, value) in erasures[..POINTS].iter_mut().enumerate() {
            let sum: u32 = others.iter().map(|other| u32::from(log[point ^ other])).sum();
            let product = (sum % u32::from(GF_MODULUS)) as GfElement;
            *value = if unused == 0 { product } else { GF_MODULUS - product };
        }
    }

    fn fft(&self, data: &mut ShardsRefMut, at: usize, size: usize, used: usize, skew: usize) {
        self.0.fft(data, at, size, used, skew);
    }

    fn ifft(&self, data: &mut ShardsRefMut, at: usize, size: usize, used: usize, skew: usize) {
        self.0.ifft(data, at, size, used, skew);
    }

    fn mul(&self, shard: &mut [[u8; 64]], log_factor: GfElement) {
        self.0.mul(shard, log_factor);
    }
}
