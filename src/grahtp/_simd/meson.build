cpp = meson.get_compiler('cpp')

# Never -ffast-math: it would remove the checks for NaN.
math_args = cpp.get_supported_arguments('-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast')

# loops.cpp is compiled once for each instruction set; dispatch.cpp picks one at run time.
instruction_sets = {'portable': ['-DPACK_BYTES=16']}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64' and cpp.get_argument_syntax() == 'gcc'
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

loops = []
foreach name, flags : instruction_sets
  loops += static_library(
    'loops_' + name,
    'loops.cpp',
    cpp_args: math_args + flags + ['-DLOOPS=@0@_loops'.format(name)],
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
