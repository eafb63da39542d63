package volume

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// Caller is the context of a call that is a step of some thread's system call, which starts
// again from its first name after ErrStale. Where there are no leases, only such a call is
// spared a round trip for each name.
type Caller interface {
	context.Context
	Thread() uint32 // zero if it is not known
}

func threadOf(ctx context.Context) uint32 {
	if caller, ok := ctx.(Caller); ok {
		return caller.Thread()
	}
	return 0
}

const (
	// walkPause is how long a thread may take between two steps of one walk.
	walkPause = 5 * time.Second
	// Further threads have their names checked one by one.
	maxWalks = 1024
	// maxGuesses is how many of a thread's last names are checked at the end of its path.
	maxGuesses = 256
)

// guess is a name that was answered without a look at the log's end.
type guess struct {
	dir     meta.Ino
	name    string
	ino     meta.Ino
	attrs   openAttrs
	batches uint64 // of other nodes' ops, by then
	at      time.Duration
}

// openAttrs stands for the attributes that the kernel goes by when it opens an inode. It does
// not ask again before it splices or maps a file, so an old size would cut that short.
type openAttrs struct {
	version        meta.OpID
	mode, uid, gid uint32
}

func openAttrsOf(n meta.Inode) openAttrs { return openAttrs{n.Version, n.Mode, n.UID, n.GID} }

// walk is what a thread has been told since it last came to the end of a path.
type walk struct {
	guesses []guess
	at      time.Duration // of its last step
	// Until waryUntil it may be going again after ErrStale. It then gets no guesses, since
	// the kernel tries only twice.
	waryUntil time.Duration
	// refused is a lookup that got ErrStale. If the kernel was only revalidating an entry, it
	// takes no notice of the error, and asks the same again.
	refused target
}

// walks makes up for guesses. The kernel opens an inode, and does not say by which path.
type walks struct {
	mu       sync.Mutex
	byThread map[uint32]*walk
	prunedAt time.Duration
}

func newWalks() *walks { return &walks{byThread: map[uint32]*walk{}} }

// resume comes before each step. Unless it says wary, there is room to note a guess.
func (ws *walks) resume(thread uint32, at target, now time.Duration) (wary, refused bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if now-ws.prunedAt > walkPause {
		ws.prunedAt = now
		maps.DeleteFunc(ws.byThread, func(_ uint32, w *walk) bool { return now-w.at > walkPause })
	}
	w := ws.byThread[thread]
	if w == nil {
		return len(ws.byThread) >= maxWalks, false
	}
	if w.at = now; at.dir != 0 {
		refused, w.refused = w.refused == at, target{}
	}
	return now < w.waryUntil, refused
}

func (ws *walks) note(thread uint32, g guess) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.of(thread, g.at)
	w.guesses = append(slices.Delete(w.guesses, 0, max(len(w.guesses)+1-maxGuesses, 0)), g)
}

func (ws *walks) of(thread uint32, now time.Duration) *walk {
	if ws.byThread[thread] == nil {
		ws.byThread[thread] = &walk{}
	}
	ws.byThread[thread].at = now
	return ws.byThread[thread]
}

// mayStray reports whether a thread has been told of a name that a path can lead through.
func (ws *walks) mayStray(thread uint32) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byThread[thread]
	return w != nil && slices.ContainsFunc(w.guesses, func(g guess) bool { return g.attrs.mode&meta.TypeMask != meta.TypeRegular })
}

func (ws *walks) forget(thread uint32) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.byThread, thread)
}

// finish returns ErrStale if a guess was wrong, of a walk that had come to its end by some
// time. Some may be of the thread's earlier walks, which only costs this one a second try.
func (ws *walks) finish(thread uint32, end target, at, now time.Duration, wrong func(guess) bool) error {
	ws.mu.Lock()
	w := ws.byThread[thread]
	delete(ws.byThread, thread)
	ws.mu.Unlock()
	if w == nil {
		return nil
	}
	// The guesses that lead straight to the end are the ones of this walk for sure.
	var stale, astray bool
	dir := end.dir
	for _, g := range slices.Backward(w.guesses) {
		if at-g.at > walkPause {
			break
		}
		isWrong, leads := wrong(g), g.ino == dir
		if stale, astray, dir = stale || isWrong, astray || isWrong && leads, 0; leads {
			dir = g.dir
		}
	}
	if !stale {
		return nil
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w = ws.of(thread, now)
	if w.waryUntil = now + walkPause; astray {
		w.refused = end
	}
	return ErrStale
}
