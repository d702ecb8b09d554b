// The entrywise parts of a Gauss-Newton step on a block B of k columns.

// J = Re(conj(slope) B), in Fortran order. A complex unknown has two columns, for its real and
// its imaginary part, side by side.
template <class T>
void typed_jacobian(const double* block, Index stride, Index m, Index k, bool is_complex, bool real,
                    const double* __restrict q, T* out) {
    for (Index j = 0; j < k; j++) {
        const double* __restrict b = block + j * stride;
        T* __restrict first = out + j * (real ? m : 2 * m);
        if (!is_complex) {
            for (Index i = 0; i < m; i++) first[i] = T(q[i] * b[i]);
            continue;
        }
        for (Index i = 0; i < (real ? m : 0); i++)
            first[i] = T(q[2 * i] * b[2 * i] + q[2 * i + 1] * b[2 * i + 1]);
        for (Index i = 0; i < (real ? 0 : m); i++) {
            first[i] = T(q[2 * i] * b[2 * i] + q[2 * i + 1] * b[2 * i + 1]);
            first[m + i] = T(q[2 * i + 1] * b[2 * i] - q[2 * i] * b[2 * i + 1]);
        }
    }
}

void jacobian(const double* block, Index stride, Index m, Index k, bool is_complex, bool real,
              const double* slope, bool single, void* out) {
    if (single)
        typed_jacobian(block, stride, m, k, is_complex, real, slope, static_cast<float*>(out));
    else
        typed_jacobian(block, stride, m, k, is_complex, real, slope, static_cast<double*>(out));
}

// Adds J^T J to the lower triangle of H. For a narrow J, BLAS takes longer to repack it than this.
template <class T> void typed_gram(const T* J, Index m, Index k, double* H) {
    constexpr int Down = 4, Across = PACK_BYTES == 64 ? 4 : 3;  // sums that fit in the registers
    const Index packed = m - m % lanes<T>;
    for (Index left = 0; left < k; left += Across)
        for (Index top = left; top < k; top += Down) {
            const T *rows[Down], *columns[Across];
            for (int a = 0; a < Down; a++) rows[a] = J + (top + a < k ? top + a : top) * m;
            for (int b = 0; b < Across; b++) columns[b] = J + (left + b < k ? left + b : left) * m;
            Pack<T> sums[Across][Down] = {};
            for (Index i = 0; i < packed; i += lanes<T>)
                for (int b = 0; b < Across; b++)
                    for (int a = 0; a < Down; a++)
                        sums[b][a] += load(rows[a] + i) * load(columns[b] + i);
            T totals[Across][Down];
            for (int b = 0; b < Across; b++)
                for (int a = 0; a < Down; a++) totals[b][a] = total<T>(sums[b][a]);
            for (Index i = packed; i < m; i++)
                for (int b = 0; b < Across; b++)
                    for (int a = 0; a < Down; a++) totals[b][a] += rows[a][i] * columns[b][i];
            for (int b = 0; b < Across && left + b < k; b++)
                for (int a = 0; a < Down && top + a < k; a++)
                    if (top + a >= left + b) H[(left + b) * k + top + a] += totals[b][a];
        }
}

void add_small_gram(const void* J, Index m, Index k, bool single, double* H) {
    if (single)
        typed_gram(static_cast<const float*>(J), m, k, H);
    else
        typed_gram(static_cast<const double*>(J), m, k, H);
}

// phase = u / |u| and residual = u - amplitude * phase. Returns the squared norm of the residual.
double amplitude_residual(const double* __restrict u, const double* __restrict amplitude, Index m,
                          bool is_complex, double* __restrict phase, double* __restrict residual) {
    if (!is_complex) {
        for (Index i = 0; i < m; i++) {
            phase[i] = copysign(1.0, u[i]);
            residual[i] = u[i] - amplitude[i] * phase[i];
        }
        return sum_of<double, true>(residual, m);
    }
    for (Index i = 0; i < m; i++) {
        double re = u[2 * i] + 1e-150, im = u[2 * i + 1];  // the phase of zero is 1
        double inverse = 1 / sqrt(re * re + im * im);
        phase[2 * i] = re * inverse;
        phase[2 * i + 1] = im * inverse;
        residual[2 * i] = re - amplitude[i] * re * inverse;
        residual[2 * i + 1] = im - amplitude[i] * im * inverse;
    }
    return sum_of<double, true>(residual, 2 * m);
}
