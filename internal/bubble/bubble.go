// Package bubble runs tests in simulated time, safely under the race detector.
//
// Go 1.26 fires all of a bubble's timers under one context of the detector,
// which only one thread may use at a time. But a goroutine fires a timer itself
// if that is due when it sets it or selects on it, and two that do so at once
// crash the process. So under the detector bubbles get one thread. That hides
// no race: the detector goes by what orders two accesses, not by their timing.
package bubble

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
)

// Test is synctest.Test, which the linter allows nowhere else.
func Test(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if racing {
		enter()
		defer leave()
	}
	synctest.Test(t, test)
}

var (
	mu      sync.Mutex
	running int // bubbles, of parallel tests
	threads int // GOMAXPROCS before the first of them
)

func enter() {
	mu.Lock()
	defer mu.Unlock()
	if running++; running == 1 {
		threads = runtime.GOMAXPROCS(1)
	}
}

func leave() {
	mu.Lock()
	defer mu.Unlock()
	if running--; running == 0 {
		runtime.GOMAXPROCS(threads)
	}
}
