package volume

import (
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

const (
	// cacheTerm is how long the kernel may keep an answer. A recall sometimes has
	// to wait it out, so it is shorter when other nodes are about.
	cacheTerm       = 5 * time.Second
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
	ino         meta.Ino // zero for an absence
	home        meta.Ino // zero if it is not about attributes
	made, until time.Duration
	broken      bool // it has lost its lease, and is being retracted or has been
}

// promises are those that have not run out, oldest first.
type promises struct {
	broken bell // some may have lost their lease

	mu            sync.Mutex
	list          []promise
	unlistedUntil time.Duration // there were too many
	withheld      []meta.Ino    // none may be made about these
}

func (ps *promises) prune(now time.Duration) {
	ps.list = ps.list[sort.Search(len(ps.list), func(i int) bool { return ps.list[i].until > now }):]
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
	if len(ps.list) == cap(ps.list) || len(ps.list) >= maxPromises {
		ps.prune(p.made)
	}
	if len(ps.list) >= maxPromises {
		ps.unlistedUntil = max(ps.unlistedUntil, p.until)
		return
	}
	p.until = max(p.until, ps.lastUntil()) // keeps the list sorted
	ps.list = append(ps.list, p)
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

// repeat lists a promise for as long as any earlier one lasts.
func (ps *promises) repeat(p promise) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if p.until = max(ps.lastUntil(), ps.unlistedUntil); p.until > p.made {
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
	keep := min(l.v.view.cacheTerm, l.left-cacheMargin)
	p.made, p.until = l.now, l.now+keep+cacheMargin
	if keep <= 0 || p.dir == 0 && p.home == 0 || l.v.cache.Load() == nil || !l.v.promises.offer(p) {
		return 0, 0
	}
	if p.dir != 0 {
		entryFor = keep
	}
	if p.home != 0 {
		attrsFor = keep
	}
	return entryFor, attrsFor
}

// carry is for a name that is about to move. The kernel takes its entry and
// attributes along with the time that they have left, and cannot be made to drop
// them before the call has returned. So if it may have any, they move only to
// where a lease covers them, and carry returns what to wait for until then. The
// caller withholds new ones, so they run out even if no lease can be had.
func (l leased) carry(from, to target) (wait <-chan struct{}) {
	e, err := l.Lookup(from.dir, from.name)
	if err != nil {
		return nil // the op will find out
	}
	if l.holds(to.dir, meta.ReadRight) {
		l.v.promises.repeat(promise{dir: to.dir, name: to.name, isDir: e.IsDir(), ino: e.Ino, made: l.now})
		return nil
	}
	if !l.v.promises.about(e.Ino, l.now) {
		return nil
	}
	s := &l.v.view.standing
	if s.mayTake() {
		l.v.claim([]meta.Claim{{Dir: to.dir, Right: meta.WriteRight, Take: true}}, s.own.Term, l.now)
	}
	return s.changed
}

// carryAll is carry for each name that a change moves.
func (l leased) carryAll(change meta.Change) (wait <-chan struct{}) {
	if op, ok := change.(*meta.Rename); ok {
		from, to := target{dir: op.FromDir, name: op.FromName}, target{dir: op.ToDir, name: op.ToName}
		if wait = l.carry(from, to); wait == nil && op.Mode == meta.Exchange {
			wait = l.carry(to, from)
		}
	}
	return wait
}
