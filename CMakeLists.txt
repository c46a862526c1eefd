# Installs the plugin and the harness, and registers the samples with CTest. There is nothing to compile.
#
#   cmake -S . -B build -DCMAKE_INSTALL_PREFIX="$CONDA_PREFIX"
#   ctest --test-dir build
#   cmake --install build

cmake_minimum_required(VERSION 3.22)
project(psi4_lpbevvv LANGUAGES NONE)

find_program(PSI4_EXECUTABLE psi4 HINTS "${PROJECT_SOURCE_DIR}/.venv/bin" DOC "The psi4 command")
if(NOT EXISTS "${PSI4_EXECUTABLE}")
  message(FATAL_ERROR "No Psi4 was found. Run scripts/setup, or pass -DPSI4_EXECUTABLE=/path/to/bin/psi4.")
endif()

# Psi4's Python lies beside it in an environment. A Psi4 with a prefix of its own says where it is.
cmake_path(GET PSI4_EXECUTABLE PARENT_PATH psi4_folder)
execute_process(COMMAND "${PSI4_EXECUTABLE}" --psiapi-path OUTPUT_VARIABLE psiapi_path)
string(REGEX MATCH "export PATH=([^\n]*):\\$PATH" _ "${psiapi_path}")
find_program(
  Python_EXECUTABLE NAMES python3 python NAMES_PER_DIR HINTS "${psi4_folder}" "${CMAKE_MATCH_1}"
  NO_CMAKE_PATH NO_CMAKE_ENVIRONMENT_PATH DOC "The Python that runs Psi4")
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)
message(STATUS "Found Psi4: ${PSI4_EXECUTABLE}")

execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util, sys; print(*(n for n in sys.argv[1:] if not importlib.util.find_spec(n)))"
          numba numpy qcelemental qcengine scipy threadpoolctl
  OUTPUT_VARIABLE missing OUTPUT_STRIP_TRAILING_WHITESPACE)
if(missing)
  message(WARNING "The plugin needs packages that ${Python_EXECUTABLE} lacks: ${missing}")
endif()

set(LPBEVVV_INSTALL_PYTHONDIR "lib/python${Python_VERSION_MAJOR}.${Python_VERSION_MINOR}/site-packages"
    CACHE STRING "Where the Python packages go, relative to the installation prefix")
install(DIRECTORY psi4_lpbevvv harness/qcengine_lpbevvv DESTINATION "${LPBEVVV_INSTALL_PYTHONDIR}"
        PATTERN __pycache__ EXCLUDE)
install(FILES harness/qcengine_lpbevvv.pth DESTINATION "${LPBEVVV_INSTALL_PYTHONDIR}")
install(FILES LICENSE CITATION.cff DESTINATION share/doc/psi4-lpbevvv)

# The samples run on the source tree, and all that they write goes to the build folder.
enable_testing()
set(runs "${PROJECT_BINARY_DIR}/sample-runs")
set(environment
    "PATH=path_list_prepend:${psi4_folder}" # Psi4 gives its subtasks to the first psi4 on PATH.
    "PYTHONPATH=path_list_prepend:${PROJECT_SOURCE_DIR}/harness"
    "PYTHONPATH=path_list_prepend:${PROJECT_SOURCE_DIR}"
    "PYTHONDONTWRITEBYTECODE=set:1"
    "NUMBA_CACHE_DIR=set:${runs}/.numba")
file(GLOB inputs CONFIGURE_DEPENDS "${PROJECT_SOURCE_DIR}/samples/*/input.dat")
foreach(input IN LISTS inputs)
  cmake_path(GET input PARENT_PATH folder)
  cmake_path(GET folder FILENAME name)
  file(MAKE_DIRECTORY "${runs}/${name}")
  add_test(NAME "${name}" COMMAND "${PSI4_EXECUTABLE}" -i "${input}" -o output.dat
           WORKING_DIRECTORY "${runs}/${name}")
  set_tests_properties("${name}" PROPERTIES LABELS samples ENVIRONMENT_MODIFICATION "${environment}")
endforeach()
