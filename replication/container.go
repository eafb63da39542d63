package replication

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// The kinds of file that the service keeps for a container.
const (
	heldFile   = "held"
	pinnedFile = "pinned"
	unsentFile = "unsent"
)

func fileOf(id ident.Container, kind string) string { return fmt.Sprintf("%d.%s", id, kind) }

// Container is the service as one container's volume uses it: what is written
// through it goes to that container's holders, and reads ask them first.
type Container struct {
	s       *Service
	id      ident.Container
	replica *meta.Replica

	held   *follower // keeps every version, on a holder
	pinned *follower // keeps what is under a pin

	// metLoss says that Secure has found a blob lost, since the node last had no op of its
	// own waiting. So one may commit as abandoned, with its other blobs only here.
	metLoss atomic.Bool

	// coded says that its layout is, for those who ask too often to call members.
	coded atomic.Bool

	tally      tally
	reconciler reconciler
	repair     repairState

	life      context.Context // ends with Detach, or with the service
	end       context.CancelFunc
	following sync.WaitGroup
}

// Attach starts to follow a container's replica in the forest, unless the service
// does so already. The containers that a node had when it stopped are best attached
// before Run, or what is pinned in them may have to be fetched again.
func (s *Service) Attach(id ident.Container) (*Container, error) {
	s.attaching.Lock()
	defer s.attaching.Unlock()
	if c := s.containers[id]; c != nil {
		return c, nil
	}
	c := &Container{s: s, id: id, replica: s.config.Forest.Replica(id)}
	set, err := s.store.OpenSet(id)
	if err != nil {
		return nil, err
	}
	c.tally.store, c.tally.set = s.store, set
	c.reconciler.covered, c.reconciler.failed = map[ident.Node]uint64{}, map[ident.Node]time.Time{}
	c.reconciler.last.note()
	c.held = &follower{
		c: c, tally: &c.tally, file: fileOf(id, heldFile), active: c.isHolder, duty: c.duty, catchUp: c.catchUp, keep: c.keepHeld,
		cutBack: func() error { return nil }, begin: func() func() { return c.pruneIfDue },
	}
	c.pinned = &follower{
		c: c, file: fileOf(id, pinnedFile), active: func() bool { return true }, keep: c.keepPinned,
		cutBack: s.doubtMarks, begin: c.noteCommitted,
	}
	if err := errors.Join(c.held.load(), c.pinned.load()); err != nil {
		return nil, err
	}
	c.coded.Store(c.members().Layout.coded())
	c.life, c.end = context.WithCancel(s.life)
	s.containers[id] = c
	if s.running {
		if c.pinned.saved != (position{}) {
			s.spawn(func() { _ = s.doubtMarks() }) // tendPins saves what this could not
		}
		c.follow()
	}
	return c, nil
}

// follow needs s.attaching held.
func (c *Container) follow() {
	for _, f := range []*follower{c.held, c.pinned} {
		c.following.Add(1)
		c.s.spawn(func() {
			defer c.following.Done()
			f.run()
		})
	}
}

// Detach forgets a container that has been removed for good, attached or not. Its
// blobs stay, since other containers may have come to share them.
func (s *Service) Detach(id ident.Container) error {
	s.attaching.Lock()
	c := s.containers[id]
	delete(s.containers, id)
	s.attaching.Unlock()
	if c != nil {
		c.end()
		c.following.Wait()
		c.reconciler.mu.Lock()
		defer c.reconciler.mu.Unlock()
	}
	return errors.Join(
		s.remove(fileOf(id, heldFile)), s.remove(fileOf(id, pinnedFile)),
		s.releaseUnsent(id), s.releaseClaims(id), s.store.RemoveSet(id),
	)
}

func (s *Service) remove(name string) error {
	if err := s.config.Disk.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (s *Service) attached() []*Container {
	s.attaching.Lock()
	defer s.attaching.Unlock()
	return slices.Collect(maps.Values(s.containers))
}

func (s *Service) every(is func(*Container) bool) bool {
	return !slices.ContainsFunc(s.attached(), func(c *Container) bool { return !is(c) })
}

// MembersChanged is to be called when Config.Members or Config.Nodes may have new
// answers. Nothing polls them for a container that is idle.
func (s *Service) MembersChanged() {
	s.regrouped.Raise()
	for _, c := range s.attached() {
		members := c.members()
		if c.coded.Store(members.Layout.coded()); c.held.reassigned() || members.holds(s.config.Self) {
			c.held.woken.Raise()
		}
	}
	nodes := s.config.Nodes().all()
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.peers, func(id ident.Node, p *peer) bool { return !slices.Contains(nodes, id) && !p.up() })
}

func (c *Container) members() Members { return c.s.members(c.id) }

func (c *Container) isHolder() bool { return c.members().holds(c.s.config.Self) }

func (c *Container) duty() (duty uint64, known bool) {
	members := c.members()
	return members.duty(c.s.config.Self), len(members.Holders) > 0
}

// Sync makes durable, on this node, every blob that was Put before the call.
func (c *Container) Sync() error { return c.s.store.Sync() }
