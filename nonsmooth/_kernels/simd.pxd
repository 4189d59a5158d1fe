cdef extern from "simd.h" nogil:
    double dot_double(const double* a, const double* b, Py_ssize_t n)
    double dot_float(const float* a, const double* b, Py_ssize_t n)
    void axpy_double(double c, const double* a, double* out, Py_ssize_t n)
    void axpy_float(double c, const float* a, double* out, Py_ssize_t n)
    void scores_narrow(const double* values, const int* indices, Py_ssize_t n,
                       const double* W, Py_ssize_t K, double* out)
    void scores_wide(const double* values, const long long* indices, Py_ssize_t n,
                     const double* W, Py_ssize_t K, double* out)
    void PREFETCH(const void* address)
