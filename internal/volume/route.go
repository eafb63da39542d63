package volume

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	maxTravellers = 64 << 10
	// sweepTimeout bounds a catch-up with all containers, some of which may be cut off.
	sweepTimeout = 2 * time.Second
)

// travellers remembers where some of the files that have left their first container
// were last seen. Any other is found by its trail.
type travellers struct {
	any atomic.Bool

	mu sync.Mutex
	in map[meta.Ino]*Container
}

func (ts *travellers) note(ino meta.Ino, c *Container) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if !ts.any.Swap(true) {
		ts.in = map[meta.Ino]*Container{}
	}
	if ts.in[ino] != c {
		putBounded(ts.in, ino, c, maxTravellers)
	}
}

func (ts *travellers) find(ino meta.Ino) *Container {
	if !ts.any.Load() {
		return nil
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return ts.in[ino]
}

// follow makes a call on the container that has an inode. It tries the likeliest
// first, and the call itself finds out if that is wrong.
func (v *Volume) follow(ctx context.Context, ino meta.Ino, call func(*Container) error) (err error) {
	c := v.travellers.find(ino)
	if c == nil {
		c, err = v.container(ctx, ino.Container())
	}
	// A container that the file has left need not start, which would take its quorum.
	if errors.Is(err, meta.ErrNotFound) || isAbsent(err) && !ino.IsTop() || err == nil && !wait.Closed(c.started) && c.hasLetGo(ino) {
		c, err = v.locate(ctx, ino)
	}
	if err != nil {
		return err
	}
	return v.pursue(ctx, ino, c, call)
}

func (c *Container) hasLetGo(ino meta.Ino) bool {
	_, err := c.inode(ino)
	return errors.Is(err, meta.ErrElsewhere)
}

// onFile is follow for a file that is open.
func (v *Volume) onFile(ctx context.Context, f *file, call func(*Container) error) error {
	return v.pursue(ctx, f.ino, f.in.Load(), call)
}

func (v *Volume) pursue(ctx context.Context, ino meta.Ino, c *Container, call func(*Container) error) error {
	err := call(c)
	if err == nil || !c.lacks(ino, err) {
		return err
	}
	for deadline := time.Now().Add(v.cfg.Timeout); time.Now().Before(deadline); {
		if c, err = v.locate(ctx, ino); err != nil {
			return err
		}
		if err = call(c); !c.lacks(ino, err) {
			return err
		}
	}
	return ErrTimeout
}

// lacks reports whether a call failed because its inode is not in the container.
func (c *Container) lacks(ino meta.Ino, err error) bool {
	if errors.Is(err, meta.ErrNotFound) {
		_, err = c.inode(ino)
	}
	return errors.Is(err, meta.ErrElsewhere) || errors.Is(err, meta.ErrNotFound)
}

// locate returns the container that has an inode, as far as the replicas know. If the
// file is between two, it waits for its arrival.
func (v *Volume) locate(ctx context.Context, ino meta.Ino) (*Container, error) {
	var awaited uint64 // the last move whose end has been waited for
	for swept := false; !ino.IsTop(); {
		switch at, err := v.View().Trace(ino); {
		case err == nil:
			c, err := v.container(ctx, at.In)
			if err == nil {
				v.found(ino, c)
			}
			return c, err
		case !errors.Is(err, meta.ErrElsewhere) && !errors.Is(err, meta.ErrNotFound):
			return nil, err
		case v.cfg.Eventual:
			return nil, meta.ErrNotFound // only other nodes could tell more
		case errors.Is(err, meta.ErrElsewhere) && !v.isRemoved(at.MovedTo):
			if at.Hops <= awaited {
				return nil, meta.ErrNotFound // a failover has lost its arrival
			}
			to, err := v.started(ctx, at.MovedTo)
			if err == nil {
				err = to.awaitArrival(ctx, ino)
			}
			if awaited = at.Hops; err != nil && !errors.Is(err, meta.ErrNotFound) {
				return nil, err
			}
		case swept, errors.Is(err, meta.ErrNotFound) && !v.isRemoved(ino.Container()):
			return nil, meta.ErrNotFound
		default:
			// The trail ends in a container that is gone. If the file left it in time,
			// it is in one whose replica is behind.
			v.sweep(ctx)
			swept = true
		}
	}
	return nil, meta.ErrNotFound
}

func (c *Container) awaitArrival(ctx context.Context, ino meta.Ino) error {
	if err := c.barrier(ctx); err != nil {
		return err
	}
	return c.watch(ctx, func(t meta.Tree) (bool, error) {
		open, err := t.Transfers()
		for _, tr := range open {
			if tr.To.Ino == ino {
				return false, err
			}
		}
		return true, err
	}, nil)
}

// sweep catches up with all the containers that answer soon.
func (v *Volume) sweep(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, min(sweepTimeout, v.cfg.Timeout/2))
	defer cancel()
	_ = v.each(func(c *Container) error { return c.catchUp(ctx) })
}

func (v *Volume) found(ino meta.Ino, c *Container) {
	v.travellers.note(ino, c)
	if f := v.files.find(ino); f != nil {
		f.in.Store(c)
	}
}

// catchSight is locate for an open file, which does not wait.
func (v *Volume) catchSight(f *file) (meta.Inode, error) {
	at, err := v.View().Trace(f.ino)
	if c := v.find(at.In); c != nil && err == nil {
		v.found(f.ino, c)
	}
	return at.Inode, err
}
