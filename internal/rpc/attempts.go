package rpc

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/bypath"
)

const (
	maxAttempts          = 1024
	maxAttemptsPerTarget = 4
)

// target is a path as one token uploads to it.
type target struct {
	holder *holder
	path   string
}

// attempt is an upload, which a later one can take chunks from. One that succeeded
// counts too, since its client may not have heard so.
type attempt struct {
	target
	size atomic.Int64

	mu    sync.Mutex
	draft bypath.Draft
}

func (a *attempt) append(ctx context.Context, data []byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	err := a.draft.Append(ctx, data)
	if err == nil {
		a.size.Add(int64(len(data)))
	}
	return err
}

func (a *attempt) ReadAt(ctx context.Context, p []byte, offset int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.draft.ReadAt(ctx, p, offset)
}

func (a *attempt) close(ctx context.Context) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.draft.Close(ctx); err != nil {
		a.holder.Log.Debug("an upload cannot be resumed", "cause", err)
		a.size.Store(0)
	}
}

// uploads remembers the latest attempts, oldest first.
type uploads struct {
	mu       sync.Mutex
	attempts []*attempt
}

// to returns the attempts at a target, newest first.
func (u *uploads) to(t target) []*attempt {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.at(t)
}

func (u *uploads) at(t target) (list []*attempt) {
	for _, a := range slices.Backward(u.attempts) {
		if a.target == t {
			list = append(list, a)
		}
	}
	return list
}

func (u *uploads) add(a *attempt) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if rivals := u.at(a.target); len(rivals) >= maxAttemptsPerTarget {
		// However many attempts fail early, they do not cost the one that got furthest.
		longest := slices.MaxFunc(rivals, func(a, b *attempt) int { return cmp.Compare(a.size.Load(), b.size.Load()) })
		rivals = slices.DeleteFunc(rivals, func(a *attempt) bool { return a == longest })
		u.attempts = slices.DeleteFunc(u.attempts, func(a *attempt) bool { return a == rivals[len(rivals)-1] })
	} else if len(u.attempts) >= maxAttempts {
		u.attempts = slices.Delete(u.attempts, 0, 1)
	}
	u.attempts = append(u.attempts, a)
}
