package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// term is how long a beat keeps a node's leases and locks, as others count.
	term = 10 * time.Second
	// termMargin is how much sooner the holder stops relying on them. It covers
	// clocks that run at different rates, and an answer's way to the kernel.
	termMargin = time.Second

	maxAncestries = 64 << 10
)

// standing is what the view knows of leases. It changes with the view, under
// its locks, so what is read under a lease is never older than the lease.
type standing struct {
	sessions   meta.Sessions
	own        meta.Session
	validUntil time.Duration // on the uptime clock
	// late says that ops from an earlier term have yet to commit. Nobody knows
	// what they will do, so no lease can be relied on until they have.
	late    bool
	changed chan struct{} // closed when any of this changes

	leaseless bool // the node never asks for one

	mu         sync.Mutex // readers fill the memo
	ancestries map[meta.Ino]meta.Ancestry
}

// mayTake reports whether a lease that was granted now could be used.
func (s *standing) mayTake() bool { return !s.leaseless && !s.late && s.own.Recall() == 0 }

func (s *standing) forgetAncestries() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ancestries = nil
}

// leased is the view's tree, with what the leases say of it at one moment.
type leased struct {
	meta.Tree
	c      *Container
	now    time.Duration
	usable meta.Rights   // none, if they cannot be relied on
	left   time.Duration // for which they can
	term   uint64        // what was read in another may have changed since
	keep   time.Duration // the longest that the kernel may keep an answer

	// tentative says that the reader asks for no more than this node knows. It needs
	// no lease, and nothing is in doubt for it.
	tentative bool
}

func (m strong) leasedTree() leased {
	c, s := m.c, &m.c.view.standing
	l := leased{Tree: meta.Tree{Reader: c.view.overlay}, c: c, now: c.cfg.Uptime(), term: s.own.Term, keep: c.view.cacheTerm}
	if l.left = s.validUntil - l.now; s.own.Alone {
		l.left = term
	}
	if l.left > 0 && !s.late {
		l.usable = s.own.Usable()
	}
	return l
}

// Lookup finds a name.
func (l leased) Lookup(dir meta.Ino, name string) (meta.Entry, error) {
	if l.tentative {
		return l.LookupSettled(survivor(l.Tree, dir), name)
	}
	return l.Tree.Lookup(dir, name)
}

func (l leased) ancestry(dir meta.Ino) (meta.Ancestry, error) {
	s := &l.c.view.standing
	s.mu.Lock()
	defer s.mu.Unlock()
	if path := s.ancestries[dir]; path != nil {
		return path, nil
	}
	path, err := l.Ancestry(dir)
	if s.ancestries == nil || len(s.ancestries) >= maxAncestries {
		s.ancestries = map[meta.Ino]meta.Ancestry{}
	}
	s.ancestries[dir] = path
	return path, err
}

// holds reports whether this node has a right at a directory. Zero, the home of
// inodes that have no name, needs none.
func (l leased) holds(dir meta.Ino, right meta.Right) bool {
	if dir == 0 || len(l.usable) == 0 {
		return dir == 0 || l.tentative
	}
	if g, ok := l.usable[meta.TopOf(l.c.id)]; ok && len(l.usable) == 1 && g.Self == g.Below {
		return g.Self >= right // the usual case needs no ancestry
	}
	path, err := l.ancestry(dir) // a tree that cannot be read is not leased, and fails elsewhere
	return err == nil && l.usable.At(path).Self >= right
}

// covers reports whether nobody else can change what a trial found.
func (l leased) covers(trial meta.Trial) bool {
	return !trial.Uncertain &&
		!slices.ContainsFunc(trial.Dirs, func(dir meta.Ino) bool { return !l.holds(dir, meta.WriteRight) }) &&
		!slices.ContainsFunc(trial.Moves, func(m meta.Move) bool {
			covered, err := l.usable.CoverMove(m, l.ancestry)
			return !covered || err != nil
		})
}

// seek asks for a right at the directories where this node lacks it. It returns
// a channel to wait on if another node's lease is in the way, and else nil.
func (l leased) seek(dirs []meta.Ino, right meta.Right) (wait <-chan struct{}, err error) {
	s, self := &l.c.view.standing, l.c.cfg.Self
	var claims []meta.Claim
	for _, dir := range dirs {
		if l.holds(dir, right) {
			continue
		}
		path, err := l.ancestry(dir)
		if errors.Is(err, meta.ErrNotFound) {
			continue // the op is making it
		} else if err != nil {
			return nil, err
		}
		held := right.Excludes(s.sessions.Rival(self, path, meta.Session.Held).Self)
		unrecalled := right.Excludes(s.sessions.Rival(self, path, meta.Session.Usable).Self)
		take := s.mayTake() && !l.c.v.leaving.Load() && !l.c.contention.high(dir, l.now)
		narrow := take && l.c.contention.crowded(l.now)
		if held {
			wait = s.changed
		}
		if unrecalled || take && !held {
			claims = append(claims, meta.Claim{Dir: dir, Right: right, Take: take, Narrow: narrow})
		}
		if unrecalled && take && !narrow && l.c.contention.widens(path, l.now) {
			claims = append(claims, meta.Claim{Dir: path[1], Right: right, Take: true})
		}
	}
	if len(claims) > 0 {
		l.c.outbox.urgent.Ring() // a directory cannot be claimed until it has committed
		l.c.claim(claims, s.own.Term, l.now)
	}
	return wait, nil
}

// Share lets the lease of a cluster's founder expire like any other, so that
// other nodes may join. Only the top container has a founder.
func (v *Volume) Share(ctx context.Context) error {
	c, err := v.started(ctx, ident.Top)
	if err != nil || !c.alone() {
		return err
	}
	return c.tell(ctx, &meta.Share{Unused: c.use.calls.Load() == 0})
}

func (c *Container) session() meta.Session {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	return c.view.standing.own
}

func (c *Container) alone() bool { return c.session().Alone }

// beLive waits until this node has a session, which is what keeps its locks.
func (m strong) beLive(ctx context.Context) error {
	c := m.c
	if err := c.ready(ctx); err != nil {
		return err
	}
	var asked bool
	return c.until(ctx, func() (<-chan struct{}, error) {
		c.view.mu.RLock()
		defer c.view.mu.RUnlock()
		l, s := c.leasedTree(), &c.view.standing
		if s.own.Live && l.left > 0 {
			return nil, nil
		}
		if !asked || c.beats.quietFor(l.now) >= repeatAfter {
			asked = true
			c.beat(nil, s.own.Term, l.now)
		}
		return s.changed, nil
	})
}
