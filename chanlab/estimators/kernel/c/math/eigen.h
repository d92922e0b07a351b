/* The eigenvectors of a small Hermitian matrix, by Jacobi's rotations. */

#define MOST_SWEEPS 12

/* Rows p and q become c p - s q and conj(s) p + c q. */
static inline void rotate_pair(Rows rows, int p, int q, float cosine, Complex sine) {
    const Cvec s = c_all(sine.re, sine.im);
    const Cvec minus_s = c_all(-sine.re, -sine.im);
    for (int i = 0; i < rows.length; i += LANES) {
        const Cvec at_p = row_load(rows, p, i);
        const Cvec at_q = row_load(rows, q, i);
        row_store(rows, p, i, c_plus(c_scale(at_p, v_all(cosine)), at_q, minus_s));
        row_store(rows, q, i, c_plus_conj(c_scale(at_q, v_all(cosine)), at_p, s));
    }
}

/* Makes entry (p, q) zero. Returns 0 if it was as good as zero already. */
static inline int zero_entry(Rows matrix, Rows vectors, int p, int q, float negligible) {
    const Complex entry = row_value(matrix, p, q);
    const float at_p = row_value(matrix, p, p).re;
    const float at_q = row_value(matrix, q, q).re;
    const float power = power_of(entry);
    if (!(power > 1e-13f * fabsf(at_p * at_q) + negligible)) return 0;

    /* `ratio` is the tangent of the angle, over the modulus of the entry. */
    const float gap = (at_q - at_p) / 2;
    const float ratio = 1 / (gap + copysignf(sqrtf(gap * gap + power), gap));
    const float cosine = 1 / sqrtf(1 + ratio * ratio * power);
    const Complex sine = complex_of(entry.re * ratio * cosine, entry.im * ratio * cosine);
    rotate_pair(matrix, p, q, cosine, sine);
    rotate_pair(vectors, p, q, cosine, sine);

    /* The two columns follow from the symmetry. */
    for (int k = 0; k < matrix.count; k++) {
        const Complex in_p = row_value(matrix, p, k);
        const Complex in_q = row_value(matrix, q, k);
        row_set(matrix, k, p, complex_of(in_p.re, -in_p.im));
        row_set(matrix, k, q, complex_of(in_q.re, -in_q.im));
    }
    row_set(matrix, p, p, complex_of(at_p - ratio * power, 0));
    row_set(matrix, q, q, complex_of(at_q + ratio * power, 0));
    row_set(matrix, p, q, complex_of(0, 0));
    row_set(matrix, q, p, complex_of(0, 0));
    return 1;
}

/* The rows of `vectors` become the conjugate eigenvectors, in no order. `matrix` is used up. */
static void eigenvectors(Rows matrix, Rows vectors) {
    const int size = matrix.count;
    float trace = 0;
    for (int p = 0; p < size; p++) {
        trace += row_value(matrix, p, p).re;
        for (int q = 0; q < size; q++) row_set(vectors, p, q, complex_of(p == q ? 1 : 0, 0));
    }
    const float negligible = 1e-17f * trace * trace + 1e-30f;
    int rotations = 1;
    for (int sweep = 0; sweep < MOST_SWEEPS && rotations; sweep++) {
        rotations = 0;
        for (int p = 0; p < size; p++)
            for (int q = p + 1; q < size; q++)
                rotations += zero_entry(matrix, vectors, p, q, negligible);
    }
}
