// A PyTorch device that computes on the CPU, and refuses and counts what CUDA would. __init__.py builds and loads it.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

#include <unordered_set>

extern "C" {
int64_t operations = 0;  // that a GPU would launch
int64_t waits = 0;       // of the host, for a result or for a copy between the two memories
}

namespace {

using at::Tensor;
constexpr auto TYPE = c10::DeviceType::PrivateUse1;
const c10::DispatchKeySet ON_CPU(c10::DispatchKey::CPU);

// What a backend must give PyTorch: memory, a device guard and random generators.

struct HostMemory : c10::Allocator {
    c10::DataPtr allocate(size_t size) override {
        void* address = c10::alloc_cpu(size);
        return c10::DataPtr(address, address, c10::free_cpu, c10::Device(TYPE, 0));
    }
    void copy_data(void* target, const void* source, size_t size) const override {
        default_copy_data(target, source, size);
    }
};

struct OneDevice : c10::impl::NoOpDeviceGuardImpl<TYPE> {
    c10::Device getDevice() const override { return c10::Device(TYPE, 0); }
    c10::Device exchangeDevice(c10::Device) const override { return getDevice(); }
    c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, getDevice()); }
    c10::Stream getDefaultStream(c10::Device device) const override { return getStream(device); }
    c10::Stream exchangeStream(c10::Stream previous) const noexcept override { return previous; }
    void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
    void block(void*, const c10::Stream&) const override {}
};

// The CPU's kernels need a CPU generator, so those of this device are told apart by being in this list.
std::vector<at::Generator> own_generators;

struct Backend : at::PrivateUse1HooksInterface {
    bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
    bool isAvailable() const override { return true; }
    at::Generator getNewGenerator(c10::DeviceIndex) const override {
        return own_generators.emplace_back(at::detail::createCPUGenerator());
    }
};

HostMemory host_memory;

// Making and copying tensors, which every other operation is built on.

Tensor make_strided(c10::IntArrayRef sizes, c10::IntArrayRef strides, std::optional<at::ScalarType> dtype,
                    std::optional<at::Layout>, std::optional<at::Device>, std::optional<bool>) {
    const c10::DispatchKeySet keys(c10::DispatchKey::PrivateUse1);
    return at::detail::empty_strided_generic(sizes, strides, &host_memory, keys, c10::dtype_or_default(dtype));
}

Tensor make(c10::IntArrayRef sizes, std::optional<at::ScalarType> dtype, std::optional<at::Layout>,
            std::optional<at::Device>, std::optional<bool>, std::optional<at::MemoryFormat> order) {
    const c10::DispatchKeySet keys(c10::DispatchKey::PrivateUse1);
    return at::detail::empty_generic(sizes, &host_memory, keys, c10::dtype_or_default(dtype), order);
}

// A CPU tensor over the same storage.
Tensor unmasked(const Tensor& tensor) {
    if (tensor.is_cpu()) return tensor;
    c10::Storage storage({}, tensor.storage().nbytes(), c10::DataPtr(tensor.storage().mutable_data(), at::kCPU));
    Tensor alias = at::detail::make_tensor<c10::TensorImpl>(std::move(storage), ON_CPU, tensor.dtype());
    alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
    return alias;
}

thread_local int depth = 0;  // of the operations in progress, whose own copies are not counted

Tensor transfer(const Tensor& source, const Tensor& target, bool) {
    if (!depth) ++(source.device() == target.device() ? operations : waits);
    unmasked(target).copy_(unmasked(source));
    return target;
}

Tensor transfer_to_fit(const Tensor& source, const Tensor& target) {
    return transfer(source, target.resize_(source.sizes()), false);
}

// For views and other changes of shape. The CPU's kernels for them touch no value, and keep the tensor's device.
void reshape(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
    operation.redispatchBoxed(ON_CPU, stack);
}

// Everything else.

// The host needs a value or a size from these. CUDA's decompositions also check their result on the host.
const std::unordered_set<std::string> BLOCKING = {
    "_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave",
    "_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd"};

void require_device(const Tensor& tensor, const std::string& name) {
    const bool is_scalar = !tensor.defined() || tensor.dim() == 0;
    TORCH_CHECK(is_scalar || !tensor.is_cpu(), name, " mixes tensors of the device and of the CPU");
}

void compute(const c10::OperatorHandle& operation, torch::jit::Stack* stack) {
    const std::string name = operation.schema().name().substr(sizeof "aten:");
    bool blocks = BLOCKING.count(name);
    for (const c10::IValue& argument : torch::jit::last(*stack, operation.schema().arguments().size())) {
        if (argument.isTensor()) require_device(argument.toTensor(), name);
        if (argument.isTensorList())
            for (const Tensor& each : argument.toTensorVector()) require_device(each, name);
        // These are indices. CUDA copies those of the CPU over, and counts a mask's entries on the host.
        if (argument.isOptionalTensorList())
            for (const auto& index : argument.toOptionalTensorVector())
                blocks = blocks || (index && index->defined() && (index->is_cpu() || index->dtype() == at::kBool));
        if (argument.isGenerator()) {
            const auto found = std::find(own_generators.begin(), own_generators.end(), argument.toGenerator());
            TORCH_CHECK(found != own_generators.end(), name, " draws on the device from a generator of the CPU");
        }
    }
    operations += 1;
    waits += blocks;
    ++depth;
    const auto leave = c10::make_scope_exit([] { --depth; });
    at::native::cpu_fallback(operation, stack, /*error_on_views=*/true);
}

}  // namespace

C10_REGISTER_GUARD_IMPL(PrivateUse1, OneDevice);

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) { library.fallback(torch::CppFunction::makeFromBoxedFunction<compute>()); }

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
    c10::SetAllocator(TYPE, &host_memory);
    at::RegisterPrivateUse1HooksInterface(new Backend);
    library.impl("empty.memory_format", make);
    library.impl("empty_strided", make_strided);
    library.impl("_copy_from", transfer);
    library.impl("_copy_from_and_resize", transfer_to_fit);
    for (const char* name : {"as_strided", "view", "unfold", "_reshape_alias", "resize_", "set_.source_Tensor",
                             "set_.source_Storage", "set_.source_Storage_storage_offset"})
        library.impl(name, torch::CppFunction::makeFromBoxedFunction<reshape>());
}
