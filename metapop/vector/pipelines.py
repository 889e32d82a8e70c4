"""numba's compiler, without the work that it would do twice, or for nothing.

numba optimises each helper and makes machine code of it, and then does both again within each of its callers.
Here a helper stays as it was written until it is part of a driver. All this takes private methods of numba.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import binding

from metapop.vector.numba_internals import Compiler, JITCodeLibrary, cpu_target, global_compiler_lock, rtsys


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _HelperLibrary(_Library):
    @property
    def codegen(self) -> Any:
        """Its only use is to give the machine code its Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _DriverLibrary(_Library):
    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options()
        options.speed_level, options.loop_vectorization, options.slp_vectorization = 3, True, False
        # It takes an eighth of the time to compile, and makes no run faster.
        options.loop_unrolling = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Pipeline(Compiler):
    library: type

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class HelperPipeline(_Pipeline):
    library = _HelperLibrary


class DriverPipeline(_Pipeline):
    library = _DriverLibrary


@contextmanager
def loading_lightly() -> Iterator[None]:
    """Make numba look in its cache first. Otherwise it imports all that it can compile before that."""
    context = cpu_target.target_context

    def only_the_runtime() -> None:
        del context.refresh
        rtsys.initialize(context)

    with global_compiler_lock:
        context.refresh = only_the_runtime
        try:
            yield
        finally:
            vars(context).pop("refresh", None)
