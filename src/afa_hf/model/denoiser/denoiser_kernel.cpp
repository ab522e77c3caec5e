// The slow parts of the pretrained filter, for a CPU. denoiser_kernel.py calls them, and each returns 0, or 1 if memory
// ran out.
#include "dense_layers.h"
#include "reading_tokens.h"

// Each thread makes one Worker from the problem, and has it run tasks until none is left.
template <class Worker, class Problem>
int share_out(const Problem& problem, int64_t tasks) {
  int64_t next = 0;
  int failed = 0;
#pragma omp parallel num_threads(std::clamp<int64_t>(tasks, 1, problem.threads)) reduction(| : failed)
  try {
    [[maybe_unused]] FlushDenormals flush;
    Worker worker(problem);
    for (int64_t task; (task = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < tasks;) worker.run(task);
  } catch (const std::bad_alloc&) {
    failed = 1;
  }
  return failed;
}

extern "C" int afa_tokenize(const TokenProblem* p) {
  return p->two_sided ? share_out<Tokenizer<true>>(*p, p->records) : share_out<Tokenizer<false>>(*p, p->records);
}

extern "C" int afa_dense(const DenseProblem* p) {
  prefer_huge_pages(p->output, p->rows * p->outputs() * sizeof(float));
  return share_out<Dense>(*p, (p->rows + ROWS_AT_ONCE - 1) / ROWS_AT_ONCE);
}

extern "C" int afa_mix(const MixingProblem* p) {
  return share_out<Mixer>(*p, (p->rows + ROWS_AT_ONCE - 1) / ROWS_AT_ONCE);
}

extern "C" int afa_resume(const ResumeProblem* p) { return share_out<Resumer>(*p, p->records); }
