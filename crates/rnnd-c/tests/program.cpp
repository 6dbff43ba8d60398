// Uses the C interface from C++, with a handle in a smart pointer, a lambda as the `allow` callback, and searches that
// run while another thread adds rows. test_programs.py compiles and runs this program.

#include <rnnd.h>

#include <atomic>
#include <cstdio>
#include <memory>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

static void check(rnnd_status status) {
  if (status != RNND_OK) throw std::runtime_error(rnnd_last_error());
}

int main() {
  rnnd_index *opened = nullptr;
  check(rnnd_load("python.rnnd", 0, &opened));
  const std::unique_ptr<rnnd_index, decltype(&rnnd_index_free)> index(opened, rnnd_index_free);

  std::atomic<bool> is_done{false};
  std::thread writer([&] {
    for (int at = 0; at < 500; at++) {
      const std::vector<float> values{3000.0f + at, 1.0f};
      const std::string key = "added " + std::to_string(at);
      const char *keys[] = {key.c_str()};
      check(rnnd_add(index.get(), std::make_unique<rnnd_rows>(rnnd_rows{sizeof(rnnd_rows), values.data(), 8, 1, 2, RNND_F32, nullptr, keys, nullptr}).get()));
    }
    is_done = true;
  });

  rnnd_search_options options{};
  options.size = sizeof options;
  options.allow = [](uint64_t id, void *) -> int { return id % 2; };
  const float query[] = {100.2f, 1.0f};
  std::vector<rnnd_hit> hits(2);
  bool is_right = true;
  do {
    size_t count = 0;
    check(rnnd_search(index.get(), query, 2, hits.size(), &options, hits.data(), &count));
    is_right &= count == 2 && hits[0].id == 101 && hits[1].id == 99;
  } while (!is_done);
  writer.join();

  rnnd_info info{};
  info.size = sizeof info;
  check(rnnd_describe(index.get(), &info));
  std::puts(is_right && info.count == 2500 && info.has_text_keys ? "passed" : "failed");
}
