/* A host stand-in for cuDSS, compiled against NVIDIA's header so that every signature and enum is
   the real one. It solves from the raw pointers and refuses what cuDSS documents as wrong. */
#include <cudss.h>
#include <math.h>
#include <stdlib.h>

/* The tests set and read these. */
int double_major = CUDSS_VERSION_MAJOR;
int double_live_objects, double_analyses, double_factorizations, double_refactorizations;
long double_most_rows = 1L << 40, double_analysed_rows;
void *double_last_stream;

struct cudssContext { cudaStream_t stream; };
struct cudssConfig { int matching, batch, deterministic; };
struct cudssMatrix {
    int64_t rows, nnz;
    const void *starts, *columns;
    void *values;
    cudaDataType_t offset_type, index_type, value_type;
};
/* The LU of one diagonal block of one member of the batch: dense,
   with the row swapped in at each step. */
struct block { int64_t member, first, order, *pivot; double *lu; };
struct cudssData {
    struct cudssMatrix analysed;
    cudaStream_t stream;
    struct block *blocks;
    int64_t n_blocks;
    int factorized, batch;
};

#define REQUIRE(condition) if (!(condition)) return CUDSS_STATUS_INVALID_VALUE
#define CREATE(out) (double_live_objects++, *(out) = calloc(1, sizeof **(out)))
#define DESTROY(object) (double_live_objects--, free(object), CUDSS_STATUS_SUCCESS)

static int64_t integer(const void *array, cudaDataType_t type, int64_t i) {
    return type == CUDA_R_32I ? ((const int32_t *)array)[i] : ((const int64_t *)array)[i];
}
static int64_t start(cudssMatrix_t a, int64_t row) { return integer(a->starts, a->offset_type, row); }
static int64_t column(cudssMatrix_t a, int64_t k) { return integer(a->columns, a->index_type, k); }
static double value(cudssMatrix_t a, int64_t i) {
    return a->value_type == CUDA_R_32F ? ((float *)a->values)[i] : ((double *)a->values)[i];
}
static double rounded(cudssMatrix_t a, double x) { return a->value_type == CUDA_R_32F ? (float)x : x; }
static int is_real(cudaDataType_t type) { return type == CUDA_R_32F || type == CUDA_R_64F; }

cudssStatus_t cudssGetProperty(libraryPropertyType property, int *out) {
    *out = property == MAJOR_VERSION ? double_major : CUDSS_VERSION_MINOR;
    return CUDSS_STATUS_SUCCESS;
}
cudssStatus_t cudssCreate(cudssHandle_t *handle) { CREATE(handle); return CUDSS_STATUS_SUCCESS; }
cudssStatus_t cudssDestroy(cudssHandle_t handle) { return DESTROY(handle); }
cudssStatus_t cudssSetStream(cudssHandle_t handle, cudaStream_t stream) {
    handle->stream = stream;
    return CUDSS_STATUS_SUCCESS;
}
cudssStatus_t cudssConfigCreate(cudssConfig_t *config) {
    *CREATE(config) = (struct cudssConfig){CUDSS_MATCHING_ALG_AUTO, 1, 0};
    return CUDSS_STATUS_SUCCESS;
}
cudssStatus_t cudssConfigDestroy(cudssConfig_t config) { return DESTROY(config); }
cudssStatus_t cudssConfigSet(cudssConfig_t config, cudssConfigParam_t param, const void *setting,
                             size_t size) {
    int *place = param == CUDSS_CONFIG_MATCHING_ALG         ? &config->matching
                 : param == CUDSS_CONFIG_UBATCH_SIZE        ? &config->batch
                 : param == CUDSS_CONFIG_DETERMINISTIC_MODE ? &config->deterministic : NULL;
    REQUIRE(place && size == sizeof *place);
    *place = *(const int *)setting;
    return CUDSS_STATUS_SUCCESS;
}
cudssStatus_t cudssDataCreate(const cudssHandle_t handle, cudssData_t *data) {
    REQUIRE(handle);
    CREATE(data);
    return CUDSS_STATUS_SUCCESS;
}
cudssStatus_t cudssDataDestroy(cudssHandle_t handle, cudssData_t data) {
    REQUIRE(handle);
    for (int64_t b = 0; b < data->n_blocks; b++) free(data->blocks[b].lu), free(data->blocks[b].pivot);
    free(data->blocks);
    return DESTROY(data);
}
cudssStatus_t cudssMatrixDestroy(cudssMatrix_t matrix) { return DESTROY(matrix); }

cudssStatus_t cudssMatrixCreateDn(cudssMatrix_t *matrix, int64_t rows, int64_t columns, int64_t ld,
                                  const void *values, cudaDataType_t type, cudssLayout_t layout) {
    REQUIRE(rows > 0 && columns == 1 && ld >= rows && values && is_real(type));
    REQUIRE(layout == CUDSS_LAYOUT_COL_MAJOR);
    CREATE(matrix);
    **matrix = (struct cudssMatrix){.rows = rows, .values = (void *)values, .value_type = type};
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssMatrixCreateCsr(cudssMatrix_t *matrix, int64_t rows, int64_t columns, int64_t nnz,
                                   const void *starts, const void *ends, const void *indices,
                                   const void *values, cudaDataType_t offset_type,
                                   cudaDataType_t index_type, cudaDataType_t value_type,
                                   cudssMatrixType_t kind, cudssMatrixViewType_t view,
                                   cudssIndexBase_t base) {
    REQUIRE(rows > 0 && rows == columns && starts && !ends && indices && values && is_real(value_type));
    REQUIRE(offset_type == CUDA_R_64I ? index_type == CUDA_R_64I || index_type == CUDA_R_32I
                                      : offset_type == CUDA_R_32I && index_type == CUDA_R_32I);
    REQUIRE(kind == CUDSS_MTYPE_GENERAL && view == CUDSS_MVIEW_FULL && base == CUDSS_BASE_ZERO);
    CREATE(matrix);
    **matrix = (struct cudssMatrix){rows, nnz, starts, indices, (void *)values,
                                    offset_type, index_type, value_type};
    return CUDSS_STATUS_SUCCESS;
}

/* Checks the pattern and cuts it into its diagonal blocks. */
static cudssStatus_t analyse(cudssData_t data, cudssMatrix_t a, int batch) {
    if (a->rows * batch > double_most_rows) return CUDSS_STATUS_ALLOC_FAILED;
    REQUIRE(!data->blocks && start(a, 0) == 0 && start(a, a->rows) == a->nnz);
    data->blocks = calloc(a->rows * batch, sizeof *data->blocks);
    for (int64_t row = 0, first = 0, reach = 0; row < a->rows; row++) {
        int has_diagonal = 0;
        for (int64_t k = start(a, row), before = first - 1; k < start(a, row + 1); k++) {
            REQUIRE(column(a, k) > before && column(a, k) < a->rows);
            before = column(a, k);
            has_diagonal |= before == row;
            if (before > reach) reach = before;
        }
        REQUIRE(has_diagonal);
        if (reach > row) continue;
        int64_t order = row + 1 - first;
        for (int member = 0; member < batch; member++) data->blocks[data->n_blocks++] = (struct block){
            member, first, order, calloc(order, sizeof(int64_t)), calloc(order * order, sizeof(double))};
        first = row + 1;
    }
    data->analysed = *a;
    data->batch = batch;
    double_analysed_rows = a->rows;
    double_analyses++;
    return CUDSS_STATUS_SUCCESS;
}

static void factorize(struct block *block, cudssMatrix_t a) {
    int64_t n = block->order;
    double (*lu)[n] = (void *)block->lu, epsilon = a->value_type == CUDA_R_32F ? 1e-5 : 1e-13;
    for (int64_t i = 0, row = block->first; i < n; i++, row++) {
        for (int64_t j = 0; j < n; j++) lu[i][j] = 0;
        for (int64_t k = start(a, row); k < start(a, row + 1); k++)
            lu[i][column(a, k) - block->first] = value(a, block->member * a->nnz + k);
    }
    for (int64_t k = 0; k < n; k++) {
        int64_t best = k;
        for (int64_t i = k; i < n; i++) if (fabs(lu[i][k]) > fabs(lu[best][k])) best = i;
        block->pivot[k] = best;
        for (int64_t j = k; j < n; j++) { double t = lu[k][j]; lu[k][j] = lu[best][j]; lu[best][j] = t; }
        if (fabs(lu[k][k]) < epsilon) lu[k][k] = epsilon; /* in silence, like cuDSS */
        for (int64_t i = k + 1; i < n; i++) {
            if (lu[i][k] == 0) continue;
            lu[i][k] = rounded(a, lu[i][k] / lu[k][k]);
            for (int64_t j = k + 1; j < n; j++) lu[i][j] = rounded(a, lu[i][j] - lu[i][k] * lu[k][j]);
        }
    }
}

static void solve(struct block *block, cudssMatrix_t solution, cudssMatrix_t rhs) {
    int64_t n = block->order;
    double (*lu)[n] = (void *)block->lu, x[n];
    int64_t first = block->member * rhs->rows + block->first;
    for (int64_t i = 0; i < n; i++) x[i] = value(rhs, first + i);
    for (int64_t k = 0; k < n; k++) {
        double t = x[block->pivot[k]]; x[block->pivot[k]] = x[k]; x[k] = t;
        for (int64_t i = k + 1; i < n; i++) x[i] -= lu[i][k] * t;
    }
    for (int64_t i = n - 1; i >= 0; i--) {
        for (int64_t j = i + 1; j < n; j++) x[i] -= lu[i][j] * x[j];
        x[i] /= lu[i][i];
        if (solution->value_type == CUDA_R_32F) ((float *)solution->values)[first + i] = x[i];
        else ((double *)solution->values)[first + i] = x[i];
    }
}

cudssStatus_t cudssExecute(cudssHandle_t handle, int phase, const cudssConfig_t config,
                           cudssData_t data, const cudssMatrix_t a, cudssMatrix_t solution,
                           const cudssMatrix_t rhs) {
    REQUIRE(a->starts && !solution->starts && !rhs->starts && solution->values != rhs->values);
    REQUIRE(solution->rows == a->rows && rhs->rows == a->rows);
    REQUIRE(solution->value_type == a->value_type && rhs->value_type == a->value_type);
    REQUIRE(config->matching == CUDSS_MATCHING_ALG_NONE);
    /* CUDSS.jl's known issues report an illegal memory access for this pair of settings. */
    if (config->deterministic && config->batch > 1) return CUDSS_STATUS_EXECUTION_FAILED;
    double_last_stream = handle->stream;
    if (phase == CUDSS_PHASE_ANALYSIS) {
        data->stream = handle->stream;
        return analyse(data, a, config->batch);
    }
    REQUIRE(data->analysed.starts == a->starts && data->stream == handle->stream);
    REQUIRE(data->batch == config->batch);
    /* Nothing promises that cuDSS keeps one block's NaN from the others, so none may go in. */
    if (phase == CUDSS_PHASE_SOLVE) {
        REQUIRE(data->factorized);
        for (int64_t i = 0; i < a->rows * data->batch; i++) REQUIRE(isfinite(value(rhs, i)));
        for (int64_t b = 0; b < data->n_blocks; b++) solve(&data->blocks[b], solution, rhs);
        return CUDSS_STATUS_SUCCESS;
    }
    REQUIRE(phase == CUDSS_PHASE_FACTORIZATION || (phase == CUDSS_PHASE_REFACTORIZATION && data->factorized));
    for (int64_t k = 0; k < a->nnz * data->batch; k++) REQUIRE(isfinite(value(a, k)));
    for (int64_t b = 0; b < data->n_blocks; b++) factorize(&data->blocks[b], a);
    ++*(phase == CUDSS_PHASE_FACTORIZATION ? &double_factorizations : &double_refactorizations);
    data->factorized = 1;
    return CUDSS_STATUS_SUCCESS;
}
