project(
  'grahtp',
  'cpp', 'cython',
  version: '0.3.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'cpp_std=c++17', 'cython_language=cpp'],
)

py = import('python').find_installation(pure: false)

subdir('src/grahtp/_simd')

cython_args = [
  '-I', meson.current_source_dir() / 'src',
  '-X', 'boundscheck=False,wraparound=False,cdivision=True,initializedcheck=False',
  '-X', 'freethreading_compatible=True',
]

# Only _core links the loops, so that there is one choice of instruction set. The rest cimport it.
modules = [
  ['grahtp', '_core', [simd]],
  ['grahtp/_problem', 'noise_model', []],
  ['grahtp/_fit', 'columns', []],
  ['grahtp/_fit', 'newton', []],
  ['grahtp/_fit', 'pursuit', []],
  ['grahtp/_fit', 'local_search', []],
  ['grahtp/_fit', 'sums', []],
  ['grahtp/_fit', 'noise_sums', []],
  ['grahtp/_fit', 'error_bars', []],
  ['grahtp/_fit', 'uniqueness', []],
  ['grahtp/_fit', 'blocks', []],
  ['grahtp/_engines', '_screen', []],
  ['grahtp/_engines', '_even', []],
  ['grahtp/_engines', '_growth', []],
]
sources = ['_blas.pxi', '_bindings.pxi', '_compact.pxi', '_stacks.pxi', '_buffers.pxd', '_internal.pxd']
foreach module : modules
  path = module[0] / module[1]
  py.extension_module(
    module[1],
    'src' / path + '.pyx',
    cython_args: cython_args,
    cpp_args: math_args,
    dependencies: module[2],
    subdir: module[0],
    install: true,
  )
  inside = path.replace('grahtp/', '')
  sources += inside + '.pyx'
  if module[1] != '_core'
    sources += inside + '.pxd'
  endif
endforeach

# Python modules, the type stubs and _core.pxd, which outside Cython code cimports.
install_subdir(
  'src/grahtp',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_simd'],
  exclude_files: sources,
)
