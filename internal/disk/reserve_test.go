package disk_test

import (
	"bytes"
	"errors"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

const mib = 1 << 20

func wantBallast(t *testing.T, d disk.FS, want int64) {
	t.Helper()
	f, err := d.Open("ballast")
	must(t, err)
	if size, err := f.Size(); errors.Join(err, f.Close()) != nil || size != want {
		t.Fatalf("the ballast has %d bytes, want %d: %v", size, want, err)
	}
}

func TestRoomKeepsAFloor(t *testing.T) {
	mem := disktest.New()
	mem.SetCapacity(33 * mib)
	must(t, disk.Room(mem, mib))
	wantError(t, disk.Room(mem, mib+1), syscall.ENOSPC)
}

func TestReserveSpendsItsBallastAndRefillsIt(t *testing.T) {
	mem := disktest.New()
	_, err := disk.NewReserve(mem, nil)
	must(t, err)
	mem.SetCapacity(32 * mib)
	r, err := disk.NewReserve(mem, nil) // a restart on a disk that is full
	must(t, err)
	wantBallast(t, mem, 32*mib)

	data := strings.Repeat("x", 2*mib+1)
	must(t, disk.WriteFile(r, "file", []byte(data)))
	wantFile(t, r, "file", data)
	wantBallast(t, mem, 29*mib)

	mem.SetCapacity(1 << 30)
	must(t, r.SyncDir("."))
	wantBallast(t, mem, 32*mib)
}

func TestReserveWaitsForSpaceUntilClosed(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		mem := disktest.New()
		mem.SetCapacity(0)
		var log bytes.Buffer
		r, err := disk.NewReserve(mem, slog.New(slog.NewTextHandler(&log, nil)))
		must(t, err)
		done := make(chan error, 1)
		startWaiting := func(name string) {
			go func() { done <- disk.WriteFile(r, name, []byte("x")) }()
			select {
			case err := <-done:
				t.Fatalf("a write to a full disk returned %v", err)
			case <-time.After(time.Minute):
			}
		}

		startWaiting("first")
		mem.SetCapacity(4096)
		must(t, <-done)
		if n := strings.Count(log.String(), "is full"); n != 1 {
			t.Fatalf("the wait was logged %d times", n)
		}
		startWaiting("second")
		must(t, errors.Join(r.Close(), r.Close()))
		wantError(t, <-done, syscall.ENOSPC)
		wantFile(t, r, "first", "x")
	})
}

func TestReserveDoesNotRepeatAFailedSync(t *testing.T) {
	mem := disktest.New()
	r, err := disk.NewReserve(mem, nil)
	must(t, err)
	f, err := r.Create("file")
	must(t, err)
	mem.FailAfter(0, syscall.ENOSPC)
	wantError(t, f.Sync(), syscall.ENOSPC)
	wantBallast(t, mem, 31*mib)
}

func TestReserveLendsAllButAQuarter(t *testing.T) {
	mem := disktest.New()
	r, err := disk.NewReserve(mem, nil)
	must(t, err)
	r.Lend(4 * mib)
	wantBallast(t, mem, 32*mib)
	mem.SetCapacity(32 * mib)
	r.Lend(4 * mib)
	wantBallast(t, mem, 27*mib)
	r.Lend(32 * mib)
	wantBallast(t, mem, 8*mib)
}
