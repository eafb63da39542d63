package volume

import (
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// cacheTerm is how long the kernel may keep an answer. A recall sometimes has
	// to wait it out, so it is shorter when other nodes are about.
	cacheTerm       = 5 * time.Second
	sharedCacheTerm = time.Second
	// cacheMargin covers an answer's way to the kernel, where its term begins.
	cacheMargin = 100 * time.Millisecond

	// maxPromises is for all containers together.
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
	ino         meta.Ino // zero for an absence
	home        meta.Ino // zero if it is not about attributes
	made, until time.Duration
	broken      bool // it has lost its lease, and is being retracted or has been
}

// promises are those of one container that have not run out, oldest first.
type promises struct {
	broken wait.Bell     // some may have lost their lease
	wake   wait.Bell     // the container's, whose shift prunes them
	total  *atomic.Int64 // in all containers' lists

	mu            sync.Mutex
	list          []promise
	unlistedUntil time.Duration // there were too many
	withheld      []meta.Ino    // none may be made about these
}

func (ps *promises) prune(now time.Duration) {
	over := sort.Search(len(ps.list), func(i int) bool { return ps.list[i].until > now })
	ps.total.Add(-int64(over))
	if ps.list = ps.list[over:]; len(ps.list) == 0 {
		ps.list = nil
	}
}

// any reports whether the kernel may be holding some, and forgets the others.
func (ps *promises) any(now time.Duration) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.prune(now)
	return len(ps.list) > 0
}

// offer adds a promise, unless its inode's are withheld.
func (ps *promises) offer(p promise) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p.ino != 0 && slices.Contains(ps.withheld, p.ino) {
		return false
	}
	ps.add(p)
	return true
}

func (ps *promises) add(p promise) {
	if len(ps.list) == cap(ps.list) || ps.total.Load() >= maxPromises {
		ps.prune(p.made)
	}
	if ps.total.Load() >= maxPromises {
		ps.unlistedUntil = max(ps.unlistedUntil, p.until)
		return
	}
	if len(ps.list) == 0 {
		ps.wake.Ring()
	}
	p.until = max(p.until, ps.lastUntil()) // keeps the list sorted
	ps.list = append(ps.list, p)
	ps.total.Add(1)
}

func (ps *promises) lastUntil() time.Duration {
	if len(ps.list) == 0 {
		return 0
	}
	return ps.list[len(ps.list)-1].until
}

// withhold stops promises about an inode from being made, until resume is called.
func (ps *promises) withhold(ino meta.Ino) (resume func()) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.withheld = append(ps.withheld, ino)
	return func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		i := slices.Index(ps.withheld, ino)
		ps.withheld = slices.Delete(ps.withheld, i, i+1)
	}
}

// end returns when all that have been made will have run out.
func (ps *promises) end() time.Duration {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return max(ps.lastUntil(), ps.unlistedUntil)
}

// repeat lists a promise that stands for earlier ones, withheld or not.
func (ps *promises) repeat(p promise) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p.until > p.made {
		ps.add(p)
	}
}

// about reports whether the kernel may be holding any about an inode.
func (ps *promises) about(ino meta.Ino, now time.Duration) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.prune(now)
	return ps.unlistedUntil > now || slices.ContainsFunc(ps.list, func(p promise) bool { return p.ino == ino })
}

// promise returns how long the kernel may keep an entry, and attributes: as long
// as a lease covers them, which will not be yielded before it has dropped them.
func (l leased) promise(p promise) (entryFor, attrsFor time.Duration) {
	if !l.holds(p.dir, meta.ReadRight) {
		p.dir = 0
	}
	if !l.holds(p.home, meta.ReadRight) {
		p.home = 0
	}
	if p.dir == 0 && p.home == 0 || l.c.v.cache.Load() == nil {
		return 0, 0
	}
	keep := l.keep
	if !l.tentative { // or else it is never taken back, and just runs out
		keep = min(keep, l.left-cacheMargin)
		if p.made, p.until = l.now, l.now+keep+cacheMargin; keep <= 0 || !l.c.promises.offer(p) {
			return 0, 0
		}
	}
	if p.dir != 0 {
		entryFor = keep
	}
	if p.home != 0 {
		attrsFor = keep
	}
	return entryFor, attrsFor
}
