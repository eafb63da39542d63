package volume

import (
	"context"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

const (
	// cacheTerm is how long the kernel may keep an answer. A recall sometimes has
	// to wait it out, so it is shorter when other nodes are about.
	cacheTerm       = 3 * time.Second
	sharedCacheTerm = time.Second
	// cacheMargin covers an answer's way to the kernel, where its term begins.
	cacheMargin = 100 * time.Millisecond

	maxPromises = 128 << 10
)

// Cache is the kernel's. Its methods can block until calls on the volume return.
type Cache interface {
	// ExpireEntry reports false if the entry has to be left to time out.
	ExpireEntry(dir meta.Ino, name string, isDir bool) bool
	DropAttrs(ino meta.Ino)
	// DropPages drops those in a range or, if its length is zero, all.
	DropPages(ino meta.Ino, at, length int64)
}

// SetCache says where answers are kept. Until then, none may be.
func (v *Volume) SetCache(c Cache) { v.cache.Store(&c) }

// promise is an answer that the kernel may be holding: that a directory has or
// lacks a name, or an inode's attributes, or both.
type promise struct {
	dir         meta.Ino // zero if it is not about a name
	name        string
	isDir       bool
	ino         meta.Ino // zero if it is not about attributes
	home        meta.Ino
	made, until time.Duration
}

// promises are those that have not run out, oldest first.
type promises struct {
	broken bell // some may have lost their lease

	mu            sync.Mutex
	list          []promise
	unlistedUntil time.Duration // there were too many
}

func (ps *promises) add(p promise, now time.Duration) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if len(ps.list) == cap(ps.list) || len(ps.list) >= maxPromises {
		ps.list = ps.list[sort.Search(len(ps.list), func(i int) bool { return ps.list[i].until > now }):]
	}
	if n := len(ps.list); n >= maxPromises {
		ps.unlistedUntil = max(ps.unlistedUntil, p.until)
		return
	} else if n > 0 {
		p.until = max(p.until, ps.list[n-1].until) // keeps the list sorted
	}
	ps.list = append(ps.list, p)
}

// promise returns how long the kernel may keep an entry, and attributes: as long
// as a lease covers them, which will not be yielded before it has dropped them.
func (l leased) promise(p promise) (entryFor, attrsFor time.Duration) {
	if p.dir != 0 && !l.holds(p.dir, meta.ReadRight) {
		p.dir = 0
	}
	if p.home == 0 || !l.holds(p.home, meta.ReadRight) {
		p.ino, p.home = 0, 0
	}
	keep := min(l.v.view.cacheTerm, l.left-cacheMargin)
	if keep <= 0 || p.dir == 0 && p.ino == 0 || l.v.cache.Load() == nil {
		return 0, 0
	}
	p.made, p.until = l.now, l.now+keep+cacheMargin
	l.v.promises.add(p, l.now)
	if p.dir != 0 {
		entryFor = keep
	}
	if p.ino != 0 {
		attrsFor = keep
	}
	return entryFor, attrsFor
}

// renamed is for a name that has changed hands. The kernel carries an entry over
// to its new name with the time that it had left, lease or no lease.
func (v *Volume) renamed(dir meta.Ino, name string) {
	if v.cache.Load() == nil {
		return
	}
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	l := v.leasedTree()
	p := promise{dir: dir, name: name, isDir: true, made: l.now, until: l.now + cacheTerm + cacheMargin}
	if e, err := l.Lookup(dir, name); err == nil && !e.IsDir() {
		p.isDir, p.ino, p.home = false, e.Ino, dir
	}
	if v.promises.add(p, l.now); l.holds(dir, meta.ReadRight) {
		return
	}
	// No recall will hold other nodes back, so this cannot wait its turn behind
	// one. The request queues on the directory's lock, which the rename still has.
	cache, begun := *v.cache.Load(), make(chan struct{})
	go func() {
		close(begun)
		cache.ExpireEntry(dir, name, p.isDir)
	}()
	<-begun
	v.promises.broken.ring()
}

// answerRecalls yields what other nodes ask for, once the kernel has let go of it.
// The ops that relied on it are in the outbox already, ahead of the Yield.
func (v *Volume) answerRecalls(ctx context.Context) error {
	if err := v.waitStarted(ctx); err != nil {
		return err
	}
	for yielded := uint64(0); ; {
		recall, broken, unlistedUntil := v.brokenPromises()
		if err := v.retract(ctx, broken); err != nil {
			return err
		}
		if recall > yielded {
			if err := pause(ctx, unlistedUntil-v.cfg.Uptime(), nil); err != nil {
				return err
			}
			if _, err := v.enqueue(&meta.Yield{Recall: recall}); err != nil {
				v.cfg.Log.Warn("cannot give a lease back", "err", err)
				time.AfterFunc(retryDelay, v.promises.broken.ring)
			} else {
				yielded = recall
			}
		}
		select {
		case <-v.promises.broken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// brokenPromises takes out the promises that no usable lease covers, and returns
// them with the recall that will be answered once they are retracted.
func (v *Volume) brokenPromises() (recall uint64, broken []promise, unlistedUntil time.Duration) {
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	l, covered := v.leasedTree(), map[meta.Ino]bool{}
	holds := func(dir meta.Ino) bool {
		is, known := covered[dir]
		if !known {
			is = l.holds(dir, meta.ReadRight)
			covered[dir] = is
		}
		return is
	}
	ps := &v.promises
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.list = slices.DeleteFunc(ps.list, func(p promise) bool {
		isBroken := p.until > l.now && (!holds(p.dir) || !holds(p.home))
		if isBroken {
			broken = append(broken, p)
		}
		return isBroken || p.until <= l.now
	})
	return v.view.standing.own.Recall(), broken, ps.unlistedUntil
}

// retract returns when the kernel has dropped some promises, or they have run out.
// Dropping an entry takes its directory's lock, whose holder may be a call that
// is waiting for another node, which is waiting for this one.
func (v *Volume) retract(ctx context.Context, broken []promise) error {
	if len(broken) == 0 {
		return nil
	}
	cache, dropped := *v.cache.Load(), make(chan struct{})
	drop := func() (all bool) {
		all = true
		for _, p := range broken {
			if p.dir != 0 && !cache.ExpireEntry(p.dir, p.name, p.isDir) {
				all = false
			}
			if p.ino != 0 {
				cache.DropAttrs(p.ino)
			}
		}
		return all
	}
	go func() {
		// The kernel orders an answer that is still on its way before a request to
		// drop it, except when the answer renews an entry that it has already. So
		// recent ones get time to land, and all are dropped once more afterwards.
		const landing = cacheMargin / 4
		if pause(ctx, broken[len(broken)-1].made+landing-v.cfg.Uptime(), nil) == nil && drop() {
			close(dropped)
		}
		if pause(ctx, landing, nil) == nil {
			drop()
		}
	}()
	return pause(ctx, broken[len(broken)-1].until-v.cfg.Uptime(), dropped)
}
