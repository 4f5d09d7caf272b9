//! Which hardware to keep for which tasks.
//!
//! Think of the work as a fluid that may be split among the pools at will. The split that ends
//! soonest is a linear program, and its dual gives each pool's resources a price. A task belongs
//! where it costs least: where it is fast *compared with the other tasks*, and takes little of what
//! they are short of. Multiplicative weights find the prices well enough in a few rounds.

const ROUNDS: usize = 60;
/// How strongly work flows to the cheapest pool.
const SHARPNESS: i32 = 12;
/// No price falls to nothing, so that it can rise again.
const LEAST_PRICE: f64 = 1e-3;

/// The seconds for which some tasks would fill a whole pool: its memory, its cores, the scarcest of
/// its other resources, and its places for tasks so wide that they leave a gap.
pub type Load = [f64; 4];

pub struct Prices {
    /// For each shape and pool, the logarithm of its cost there over its least cost.
    pub surcharges: Vec<Vec<f64>>,
    /// When the fluid would end.
    pub seconds: f64,
}

/// `loads` has a row for each shape and a column for each pool, with `None` where it cannot run.
pub fn solve(loads: &[Vec<Option<Load>>], pools: usize) -> Prices {
    let (mut prices, mut seconds, mut costs) = (vec![[1.0; 4]; pools], 0.0, vec![0.0; pools]);
    for round in 0..ROUNDS {
        let mut filled = vec![[0.0; 4]; pools];
        for row in loads {
            let least = price(row, &prices, &mut costs);
            costs.iter_mut().for_each(|cost| *cost = (least / *cost).powi(SHARPNESS));
            let total: f64 = costs.iter().sum();
            for ((filled, load), pull) in filled.iter_mut().zip(row).zip(&costs) {
                let Some(load) = load else { continue };
                filled
                    .iter_mut()
                    .zip(load)
                    .for_each(|(filled, load)| *filled += load * pull / total);
            }
        }
        seconds = filled.as_flattened().iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let (step, prices) =
            (if round < ROUNDS / 2 { 0.4 } else { 0.15 }, prices.as_flattened_mut());
        for (price, filled) in prices.iter_mut().zip(filled.as_flattened()) {
            *price *= (step * (filled / seconds - 1.0)).exp();
        }
        let total: f64 = prices.iter().sum();
        prices
            .iter_mut()
            .for_each(|price| *price = (*price / total).max(LEAST_PRICE / pools as f64));
    }
    let surcharges = |row: &Vec<_>| {
        let least = price(row, &prices, &mut costs);
        costs.iter().map(|cost| (cost / least).ln()).collect()
    };
    Prices { surcharges: loads.iter().map(surcharges).collect(), seconds }
}

/// Fills in what one shape costs in each pool, and returns the least.
fn price(row: &[Option<Load>], prices: &[Load], costs: &mut [f64]) -> f64 {
    for ((cost, load), prices) in costs.iter_mut().zip(row).zip(prices) {
        let paid = |load: Load| load.iter().zip(prices).map(|(load, price)| load * price).sum();
        *cost = load.map_or(f64::MAX, |load| f64::max(paid(load), 1e-12));
    }
    costs.iter().copied().fold(f64::MAX, f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_is_kept_for_the_tasks_that_cannot_do_without_it() {
        let on = |seconds| Some([seconds, 0.0, 0.0, 0.0]);
        // The second shape is faster in the first pool too, but would hold up the first shape there.
        let Prices { surcharges, seconds } =
            solve(&[vec![on(100.0), None], vec![on(30.0), on(60.0)]], 2);
        assert!(surcharges[1][0] > 0.2 && surcharges[1][1] == 0.0, "{surcharges:?}");
        assert!((100.0..103.0).contains(&seconds), "{seconds}");
    }
}
