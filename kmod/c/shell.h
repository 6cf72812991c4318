/* SPDX-License-Identifier: GPL-2.0 */
/* What both modules of the C shell have. */
#ifndef UNO_SHELL_H
#define UNO_SHELL_H

#include "../net/bindings.h"

/* The logic's panic handler, which is linked only if something can reach it. */
void uno_bug(void);
void uno_bug(void)
{
	BUG();
}

#ifdef UNO_OWN_RETURN
/* The logic returns by jumping to a thunk, and this kernel has none. */
asm(".pushsection .text\n"
    ".globl uno_return\n"
    ".type uno_return, @function\n"
    "uno_return: ret; int3\n"
    ".size uno_return, . - uno_return\n"
    ".popsection");
#endif

/* It tells `uno doctor` which shell is loaded. */
MODULE_VERSION("c-shell");
MODULE_AUTHOR("The Uno for Linux authors");
MODULE_LICENSE("GPL");

#endif
