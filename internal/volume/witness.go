package volume

import (
	"slices"
	"sort"
	"sync"
	"time"
)

const (
	// Glimpses are a second apart at least, and are thinned to a share of their age.
	glimpseGap   = time.Second
	glimpseShare = 32
	thinEvery    = 64
)

// witness remembers about when this node applied each part of a log, for meta.Witness.
// It errs only by taking things for younger than they are.
type witness struct {
	uptime func() time.Duration

	mu         sync.Mutex
	generation uint64
	began      time.Duration
	glimpses   []glimpse // in order
}

// glimpse says that the log had been applied up to an index by some time.
type glimpse struct {
	index uint64
	at    time.Duration
}

func (w *witness) saw(generation, index uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.uptime()
	if generation != w.generation || w.glimpses == nil { // indexes are used again
		w.generation, w.began, w.glimpses = generation, now, nil
	}
	if n := len(w.glimpses); n >= 2 && now-w.glimpses[n-2].at < glimpseGap {
		w.glimpses = w.glimpses[:n-1]
	} else if n > 0 && n%thinEvery == 0 {
		w.thin(now)
	}
	w.glimpses = append(w.glimpses, glimpse{index, now})
}

// thin drops a glimpse if the next stands in for it, and for those dropped before it.
func (w *witness) thin(now time.Duration) {
	kept := w.glimpses[:1]
	for i := 1; i < len(w.glimpses); i++ {
		if i+1 == len(w.glimpses) || w.glimpses[i+1].at-kept[len(kept)-1].at > (now-w.glimpses[i+1].at)/glimpseShare {
			kept = append(kept, w.glimpses[i])
		}
	}
	w.glimpses = kept
}

// Since implements meta.Witness.
func (w *witness) Since(index uint64) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := sort.Search(len(w.glimpses), func(i int) bool { return w.glimpses[i].index >= index })
	if i == len(w.glimpses) {
		return 0
	}
	return w.uptime() - w.glimpses[i].at
}

// Aged implements meta.Witness.
func (w *witness) Aged(age time.Duration) uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.uptime()
	for _, s := range slices.Backward(w.glimpses) {
		if now-s.at >= age {
			return s.index
		}
	}
	return 0
}

// watched returns for how long it has been watching.
func (w *witness) watched() time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.uptime() - w.began
}
