//! One coefficient, in the form that each kind of kernel multiplies by. Built at compile time.

/// x^8 modulo the field's polynomial, 0x11d.
const REDUCTION: u8 = 0x1d;

static FACTORS: [Factor; 256] = {
    let mut factors = [Factor::compute(0); 256];
    let mut coefficient = 1;
    while coefficient < 256 {
        factors[coefficient] = Factor::compute(coefficient as u8);
        coefficient += 1;
    }
    factors
};

/// Aligned so that no table straddles a cache line.
#[derive(Clone, Copy)]
#[repr(C, align(16))]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "only x86-64 uses every form"))]
pub struct Factor {
    /// The product with each value of a byte's low half, for a byte shuffle to look up.
    pub low: [u8; 16],
    /// The product with each value of a byte's high half.
    pub high: [u8; 16],
    /// For `gf2p8affineqb`: byte `7 - i` marks the input bits that add up to output bit `i`.
    /// GFNI's own multiplication is no use, since it is fixed to the polynomial 0x11b.
    pub bit_matrix: u64,
    pub coefficient: u8,
}

impl Factor {
    pub fn of(coefficient: u8) -> Self {
        FACTORS[usize::from(coefficient)]
    }

    const fn compute(coefficient: u8) -> Self {
        let mut factor = Self { low: [0; 16], high: [0; 16], bit_matrix: 0, coefficient };
        let mut half = 0;
        while half < 16 {
            factor.low[half as usize] = multiply(coefficient, half);
            factor.high[half as usize] = multiply(coefficient, half << 4);
            half += 1;
        }
        let mut cell = 0;
        while cell < 64 {
            let (output_bit, input_bit) = (7 - cell / 8, cell % 8);
            let is_set = (multiply(coefficient, 1 << input_bit) >> output_bit) & 1;
            factor.bit_matrix |= (is_set as u64) << cell;
            cell += 1;
        }
        factor
    }
}

/// Shift and add, because the tables of `galois_8` cannot be called at compile time.
const fn multiply(mut left: u8, mut right: u8) -> u8 {
    let mut product = 0;
    while right != 0 {
        product ^= left * (right & 1);
        left = (left << 1) ^ (REDUCTION * (left >> 7));
        right >>= 1;
    }
    product
}
