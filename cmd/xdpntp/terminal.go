package main

import (
	"context"
	"os"

	"golang.org/x/sys/unix"
)

// windowSize returns zeros if there is no terminal to ask.
func windowSize() (rows, columns int) {
	size, err := unix.IoctlGetWinsize(unix.Stdout, unix.TIOCGWINSZ)
	if err != nil {
		return 0, 0
	}
	return int(size.Row), int(size.Col)
}

// untilQ returns a context that ends when q is pressed, and what puts the terminal back as it was.
func untilQ(ctx context.Context) (context.Context, func()) {
	before, err := unix.IoctlGetTermios(unix.Stdin, unix.TCGETS)
	if err != nil {
		return ctx, func() {}
	}
	byKey := *before
	byKey.Lflag &^= unix.ICANON | unix.ECHO
	byKey.Cc[unix.VMIN], byKey.Cc[unix.VTIME] = 1, 0
	_ = unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, &byKey) // else q needs Enter after it
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		for key := []byte{0}; key[0] != 'q' && key[0] != 'Q'; {
			_, err := os.Stdin.Read(key)
			if err != nil {
				return
			}
		}
	}()
	return ctx, func() { _ = unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, before) }
}
