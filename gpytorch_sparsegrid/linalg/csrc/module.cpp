// The Python module. It knows nothing of PyTorch: each function takes addresses and sizes in the order of its
// struct's fields, and then the number of threads.
#include <Python.h>
#include <pthread.h>

#include "basis.h"
#include "columns.h"
#include "gram.h"
#include "products.h"
#include "substitution.h"
#include "sweep.h"

static_assert(sizeof(void*) == sizeof(Index), "the structs are filled as arrays of 64-bit fields");

// OpenMP's threads do not survive a fork, and the child would wait for them for ever.
static bool forked = false;

template <class Arguments, void (*run)(const Arguments&, int)>
static PyObject* call(PyObject*, PyObject* tuple) {
    constexpr Py_ssize_t count = sizeof(Arguments) / sizeof(Index);
    if (PyTuple_Size(tuple) != count + 1) return PyErr_Format(PyExc_TypeError, "expected %zd integers", count + 1);
    Index fields[count + 1];
    for (Py_ssize_t number = 0; number <= count; ++number) {
        fields[number] = PyLong_AsLongLong(PyTuple_GetItem(tuple, number));
        if (PyErr_Occurred()) return nullptr;
    }
    Arguments arguments;
    std::memcpy(&arguments, fields, sizeof arguments);
    Py_BEGIN_ALLOW_THREADS
    run(arguments, forked ? 1 : int(fields[count]));
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"sweep", call<Sweep, sweep>, METH_VARARGS, nullptr},
    {"substitution", call<Substitution, substitution>, METH_VARARGS, nullptr},
    {"basis_sum", call<BasisSum, basis_sum>, METH_VARARGS, nullptr},
    {"columns", call<Columns, columns>, METH_VARARGS, nullptr},
    {"reorder", call<Reorder, reorder>, METH_VARARGS, nullptr},
    {"sparse_product", call<SparseProduct, sparse_product>, METH_VARARGS, nullptr},
    {"gram", call<Gram, gram>, METH_VARARGS, nullptr},
    {"products", call<Products, products>, METH_VARARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

PyMODINIT_FUNC PyInit__compiled() {
    pthread_atfork(nullptr, nullptr, [] { forked = true; });
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "POINTS", POINTS) < 0) Py_CLEAR(module);
    return module;
}
