// One rank of a Gloo job with many process groups, as PyTorch makes them: each group has
// its own device, and so its own listener on port 0.
// usage: gloo-groups ADDRESS RANK GROUPS STORE_DIRECTORY

#include <gloo/allreduce.h>
#include <gloo/math.h>
#include <gloo/rendezvous/context.h>
#include <gloo/rendezvous/file_store.h>
#include <gloo/rendezvous/prefix_store.h>
#include <gloo/transport/tcp/device.h>

#include <iostream>
#include <memory>
#include <string>
#include <vector>

#include <sys/epoll.h>
#include <unistd.h>

// Gloo's event loop spins while another thread holds a connection's lock, and a program that
// spins all but stops the guest's virtual clock. This makes each turn of the loop take time.
extern "C" int epoll_wait(int fd, epoll_event *events, int capacity, int timeout) {
  const int count = epoll_pwait(fd, events, capacity, timeout, nullptr);
  if (count > 0) {
    usleep(500);
  }
  return count;
}

int main(int argc, char **argv) {
  if (argc != 5) {
    return 2;
  }
  const int rank = std::stoi(argv[2]), count = std::stoi(argv[3]);
  gloo::rendezvous::FileStore files(argv[4]);
  std::vector<std::shared_ptr<gloo::rendezvous::Context>> groups;
  for (int index = 0; index < count; index++) {
    auto device = gloo::transport::tcp::CreateDevice(argv[1]);
    gloo::rendezvous::PrefixStore store(std::to_string(index), files);
    groups.push_back(std::make_shared<gloo::rendezvous::Context>(rank, 2));
    groups.back()->setTimeout(std::chrono::seconds(30));
    groups.back()->connectFullMesh(store, device);
  }
  int right = 0;
  for (int index = 0; index < count; index++) {
    std::vector<int> values(1024, index + rank);
    gloo::AllreduceOptions options(groups[index]);
    options.setOutput(values.data(), values.size());
    options.setReduceFunction(
        static_cast<void (*)(void *, const void *, const void *, size_t)>(&gloo::sum<int>));
    gloo::allreduce(options);
    right += values == std::vector<int>(values.size(), 2 * index + 1);
  }
  std::cout << right << std::endl;
  // Gloo takes a peer that leaves early for a failure, so both wait here.
  files.set("done" + std::to_string(rank), {'1'});
  files.wait({"done" + std::to_string(1 - rank)}, std::chrono::seconds(30));
}
