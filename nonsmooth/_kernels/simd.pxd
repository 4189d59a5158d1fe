cdef extern from "simd.h" nogil:
    double dot_double(const double* a, const double* b, Py_ssize_t n)
    double dot_float(const float* a, const double* b, Py_ssize_t n)
    void axpy_double(double c, const double* a, double* out, Py_ssize_t n)
    void axpy_float(double c, const float* a, double* out, Py_ssize_t n)
    double sparse_dot(const double* values, const int* indices, Py_ssize_t gap, Py_ssize_t n,
                      const double* w)
    void sparse_scores(const double* values, const int* indices, Py_ssize_t gap, Py_ssize_t n,
                       const double* W, Py_ssize_t K, double* out)
    Py_ssize_t count_beyond(const double* values, Py_ssize_t n, double limit)
    Py_ssize_t scan_narrow(const int* indices, Py_ssize_t n, int d, Py_ssize_t* falls)
    Py_ssize_t scan_wide(const long long* indices, Py_ssize_t n, long long d, Py_ssize_t* falls)
    void PREFETCH(const void* address)
    void sparse_update(const double* values, const int* indices, Py_ssize_t gap, Py_ssize_t n,
                       const double* changes, Py_ssize_t K, double* W)
    void sparse_weighted_add(double c, const double* values, const int* indices, Py_ssize_t n,
                             const double* weights, double* out)
