cpp = meson.get_compiler('cpp')

# clang-cl takes the options of GCC only behind a prefix.
prefix = cpp.get_id() == 'clang-cl' ? '/clang:' : ''

# Never -ffast-math: it would remove the checks for NaN.
math_args = []
foreach flag : ['-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast']
  math_args += cpp.get_supported_arguments(prefix + flag)
endforeach

advice = 'MSVC has no vector types. For fast loops, set CXX=clang-cl.'
vectors = get_option('vectors').require(cpp.get_id() != 'msvc', error_message: advice).allowed()
if cpp.get_id() == 'msvc'
  warning(advice)
endif

# loops.cpp is compiled once for each instruction set; dispatch.cpp picks one at run time.
instruction_sets = {'portable': [vectors ? '-DPACK_BYTES=16' : '-DPACK_BYTES=0']}
dispatch_args = []
if vectors and host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-DPACK_BYTES=32', '-mavx2', '-mfma', '-mpopcnt'],
    # Without VL, GCC returns a float through a whole register, which halves the speed of the SSE
    # code that runs next, such as SciPy's FFT.
    'avx512': [
      '-DPACK_BYTES=64', '-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mfma',
      '-mprefer-vector-width=512',
    ],
  }
  dispatch_args += '-DGRAHTP_X86'
endif

# On Windows, GCC spills wide registers as if the stack were aligned for them, and it is not.
mingw = host_machine.system() == 'windows' and cpp.get_id() == 'gcc'
stack_args = mingw ? ['-Wa,-muse-unaligned-vector-move'] : []

loops = []
foreach name, flags : instruction_sets
  args = math_args + stack_args + ['-DLOOPS=@0@_loops'.format(name)]
  foreach flag : flags
    args += prefix + flag
  endforeach
  loops += static_library(
    'loops_' + name,
    'loops.cpp',
    cpp_args: args,
    gnu_symbol_visibility: 'hidden',
  )
endforeach

simd = declare_dependency(
  link_with: static_library(
    'dispatch',
    'dispatch.cpp', 'gather.cpp', 'select.cpp',
    cpp_args: dispatch_args,
    link_with: loops,
    gnu_symbol_visibility: 'hidden',
  ),
  include_directories: '.',
  dependencies: dependency('threads'),
)
