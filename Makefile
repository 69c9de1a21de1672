CLANG ?= clang-19
STRIP ?= llvm-strip-19
BPF_CFLAGS := -O2 -g -mcpu=v3 -Wall -Wextra -Werror -I/usr/include/$(shell uname -m)-linux-gnu

.PHONY: generate
generate:
	BPF2GO_CC=$(CLANG) BPF2GO_STRIP=$(STRIP) BPF2GO_CFLAGS='$(BPF_CFLAGS)' go generate ./...
