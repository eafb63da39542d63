// Package uptime is the clock by which promises to other nodes run out.
package uptime

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// New returns a clock that runs on during a suspend, as other nodes' do.
//
// It is read very often, and Go reaches the kernel's such clock only
// by a system call. So it counts on the monotonic clock, which stops, and asks the
// kernel again whenever the wall clock, which does not, has drawn away from that.
func New() func() time.Duration {
	type reading struct {
		at     time.Time
		uptime time.Duration
	}
	var last atomic.Pointer[reading]
	return func() time.Duration {
		now := time.Now()
		if r := last.Load(); r != nil {
			if monotonic, wall := now.Sub(r.at), now.Round(0).Sub(r.at); (wall - monotonic).Abs() < time.Millisecond {
				return r.uptime + monotonic
			}
		}
		var ts unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // every Linux that Go runs on has it
		r := &reading{now, time.Duration(ts.Nano())}
		last.Store(r)
		return r.uptime
	}
}
