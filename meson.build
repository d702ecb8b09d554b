project(
  'grahtp',
  'cpp', 'cython',
  version: '0.1.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'cpp_std=c++17', 'cython_language=cpp'],
)

py = import('python').find_installation(pure: false)

subdir('src/grahtp/_simd')

cython_args = [
  '-I', meson.current_source_dir() / 'src',
  '-X', 'boundscheck=False,wraparound=False,cdivision=True,initializedcheck=False',
]

foreach name, folder : {'_core': 'grahtp', '_screen': 'grahtp/auto'}
  py.extension_module(
    name,
    'src' / folder / name + '.pyx',
    cython_args: cython_args,
    cpp_args: math_args,
    dependencies: simd,
    subdir: folder,
    install: true,
  )
endforeach

# Python modules, the type stubs and the .pxd that outside Cython code cimports.
install_subdir(
  'src/grahtp',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_simd'],
  exclude_files: ['_core.pyx', '_blas.pxi', '_bindings.pxi', 'auto/_screen.pyx'],
)
