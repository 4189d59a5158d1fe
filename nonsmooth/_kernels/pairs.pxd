# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
cdef struct Pairs:
    Py_ssize_t n, K
    const Py_ssize_t* starts  # Row i's true labels are labels[starts[i]:starts[i + 1]].
    const Py_ssize_t* labels
    const double* weight
    const double* margin      # By true and wrong label: the row of a true label t starts at t * lead.
    Py_ssize_t lead           # K, or -1 if the rows are windows on one vector with a 0 amid it.
    bint uniform              # All margins are the same.
    bint slack                # A pair's margin also multiplies its scores.
    bint single               # No row has several labels.


cdef class PairRows:
    cdef Pairs rows
    cdef readonly object starts, labels, weight, margin
    cdef readonly Py_ssize_t most  # Labels of the row that has most.


cdef inline bint is_idle(const Pairs* L, Py_ssize_t i) noexcept nogil:
    """Whether the row costs nothing: it has no weight, no label or every label."""
    cdef Py_ssize_t count = L.starts[i + 1] - L.starts[i]
    return L.weight[i] == 0 or count == 0 or count == L.K


cdef inline double pair_scale(const Pairs* L, Py_ssize_t true, Py_ssize_t wrong) noexcept nogil:
    return L.margin[true * L.lead + wrong] if L.slack else 1.0


cdef inline bint dual_by_class(const Pairs* L) noexcept nogil:
    return L.uniform or (L.single and not L.slack)


cdef inline const double* margins_of(const Pairs* L, Py_ssize_t i) noexcept nogil:
    """The margins of the row's wrong labels, where its duals are by class."""
    return L.margin + L.labels[L.starts[i]] * L.lead
