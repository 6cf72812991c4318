// Preloaded into User-Mode Linux, which takes all its entropy from getrandom().
// The bytes follow from UNO_GUEST_SEED alone, so a guest can be run again with the same result.
#include <stdlib.h>
#include <sys/random.h>

ssize_t getrandom(void *buffer, size_t len, unsigned int flags)
{
	static unsigned int state;
	static int is_seeded;
	unsigned char *bytes = buffer;

	(void)flags;
	if (!is_seeded) {
		const char *seed = getenv("UNO_GUEST_SEED");

		state = seed ? strtoul(seed, NULL, 10) : 0;
		is_seeded = 1;
	}
	for (size_t i = 0; i < len; i++)
		bytes[i] = rand_r(&state);
	return len;
}
