package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/control"
)

// openTerminal returns a terminal, and what is written to it.
func openTerminal() (terminal, screen *os.File, err error) {
	if screen, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0); err != nil {
		return nil, nil, err
	}
	fd := int(screen.Fd())
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	err = errors.Join(err, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0),
		unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	if err == nil {
		terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_WRONLY|unix.O_NOCTTY, 0)
	}
	return terminal, screen, err
}

func TestABarIsDrawnOnATerminal(t *testing.T) {
	terminal, screen, err := openTerminal()
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	defer terminal.Close()
	err = withBar(terminal, "fetching", func(progress func(control.Progress)) error {
		progress(control.Progress{DoneBytes: 1 << 20, TotalBytes: 4 << 20})
		for lines := bufio.NewScanner(screen); lines.Scan(); {
			if line := lines.Text(); strings.Contains(line, "fetching") && strings.Contains(line, "1.0 MiB of 4.0 MiB") {
				return io.ErrNoProgress
			}
		}
		return nil
	})
	if !errors.Is(err, io.ErrNoProgress) {
		t.Errorf("got %v, want the work's own error", err)
	}
}
