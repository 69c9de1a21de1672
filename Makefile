CLANG ?= clang-19
STRIP ?= llvm-strip-19
BPF_CFLAGS := -O2 -g -mcpu=v3 -Wall -Wextra -Werror -I/usr/include/$(shell uname -m)-linux-gnu
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

export CGO_ENABLED := 0

# The lab makes network namespaces and loads BPF programs, so it runs as root.
# Only the test programs do: everything is built as the user.
LAB := $(if $(filter 0,$(shell id -u)),,sudo )env XDPNTP_BIN=$(CURDIR)/xdpntp XDPNTP_TOOLS=$(CURDIR)/.tools

.PHONY: build demo test test-vm bench soak fuzz generate lint tools clean

build:
	go build -trimpath -o xdpntp ./cmd/xdpntp

demo: build
	@go run -exec '$(LAB)' ./test/demo

test: build tools
	go test -count=1 -exec '$(LAB)' ./...

test-vm: build tools
	@scripts/apt-install qemu-system-x86 cpio xz-utils gcc-12 libelf1
	@scripts/vm-kernels .tools/vm
	go test -c -tags vm -o .tools/vm/guest.test ./test/vm/guest
	go run ./test/vm $(VM_FLAGS)

bench: build tools
	@go run -exec '$(LAB)' ./test/bench $(BENCH_FLAGS)

soak: build
	@go run -exec '$(LAB)' ./test/soak $(SOAK_FLAGS)

FUZZ_TIME ?= 30s
fuzz:
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z0-9]*' . | while IFS=: read -r file func; do \
		go test "$$(dirname "$$file")" -run '^$$' -fuzz "^$${func#func }$$" -fuzztime $(FUZZ_TIME) || exit; \
	done

# The other NTP programs that the tests and the benchmark run.
tools:
	@scripts/apt-install iproute2 python3 libbsd0 libcap2 libedit2 libseccomp2 gnutls-bin
	@scripts/apt-unpack .tools chrony rdate ntpsec-ntpdig python3-ntp

# Rebuilds the committed BPF objects and their Go bindings.
generate:
	@scripts/apt-install clang-19 llvm-19 libbpf-dev linux-libc-dev
	BPF2GO_CC=$(CLANG) BPF2GO_STRIP=$(STRIP) BPF2GO_CFLAGS='$(BPF_CFLAGS)' go generate ./...

.tools/golangci-lint:
	GOBIN=$(CURDIR)/.tools go install $(GOLANGCI_LINT)

lint: .tools/golangci-lint
	go vet -tags vm ./...
	GOARCH=arm64 go build ./...
	.tools/golangci-lint run ./...

clean:
	rm -rf xdpntp .tools dist
