// Prints what the echo server at 10.2.0.2:7000 returns for "ping".

#include <arpa/inet.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
  struct sockaddr_in server = {.sin_family = AF_INET, .sin_port = htons(7000)};
  char answer[5] = "";
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  server.sin_addr.s_addr = inet_addr("10.2.0.2");
  if (connect(fd, (struct sockaddr *)&server, sizeof server) != 0 ||
      write(fd, "ping", 4) != 4 || recv(fd, answer, 4, MSG_WAITALL) != 4) {
    perror("sanitized");
    return 1;
  }
  puts(answer);
  return 0;
}
