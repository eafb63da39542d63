package hc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// The reasons for which a request about a container is refused, besides
// ErrPlacement.
var (
	ErrNoContainer = errors.New("there is no such container: see `fluidctl container list`")
	ErrOvertaken   = errors.New("somebody else changed this at the same time: look at the result, and ask again if need be")

	errRemoveTop          = errors.New("the top container holds all the others, and cannot be removed")
	errNoKey              = errors.New("a new container needs a key that is not zero")
	errGenesis            = fmt.Errorf("a container's first command must take 1 to %d bytes", MaxGenesisBytes)
	errTooManyContainers  = fmt.Errorf("the cluster has %d containers, which is as many as it can have at once: remove one, or use a plain directory", maxContainers)
	errNoMoreMoves        = errors.New("the container has moved as often as it can: copy its files to a new one")
	errNoMoreContainerIDs = fmt.Errorf("the cluster has made %d containers, which is as many as it can number: use a plain directory", ident.LastContainer)
)

// Container is a log, and the subquorum that is meant to own it.
type Container struct {
	ID        GroupID
	Subquorum SubquorumID
	// Generation is raised whenever Subquorum changes. The log follows when its
	// last owner has handed it over.
	Generation uint64

	// A log begins with the command Genesis, committed by Founders.
	Genesis  []byte
	Founders []ident.Node

	Key     [16]byte // by which its creator finds it again
	Policy  Policy
	Revised uint64 // the epoch in which Policy last changed
	// Keepers are the sites that keep its content under Policy.Durability, in the
	// order of the fragments.
	Keepers []string

	// Armed says that Policy.AutoFailover is in force: the voters are known to
	// stop when they lose touch with the root.
	Armed    bool
	Failover Failover

	revoted uint64 // the epoch in which the voters that it is meant to have last changed
}

func (c *Container) fields(d *codec.Codec) {
	codec.Uint(d, &c.ID)
	d.Require(c.ID != rootQuorum && c.ID <= ident.LastContainer)
	codec.Uint(d, &c.Subquorum)
	codec.Uint(d, &c.Generation)
	bytesField(d, &c.Genesis, MaxGenesisBytes)
	codec.Slice(d, &c.Founders, nodeField)
	d.Fixed(c.Key[:])
	c.Policy.fields(d)
	codec.Uint(d, &c.Revised)
	codec.Slice(d, &c.Keepers, func(site *string, d *codec.Codec) { d.String(site) })
	d.Bool(&c.Armed)
	c.Failover.fields(d)
	codec.Uint(d, &c.revoted)
}

// CreateContainer adds a container whose log begins with genesis(its id).
// Genesis may be called several times, with ids that others then get. Key is the
// caller's random name for the request: for as long as the container exists, the
// same key gets it again, whatever the other arguments.
func (h *Host) CreateContainer(ctx context.Context, key [16]byte, p Policy, genesis func(GroupID) []byte) (Container, error) {
	if h.edge {
		return Container{}, errEdge
	}
	s, err := h.submitEach(ctx, func(e Epoch) (request, error) {
		c := Container{ID: e.LastContainer + 1, Key: key, Policy: p}
		if c.ID <= ident.LastContainer {
			c.Genesis = genesis(c.ID)
		}
		return request{verb: verbCreate, container: c, node: Node{ID: h.self}}, nil
	})
	if err != nil {
		return Container{}, err
	}
	c := s.epoch.Containers[s.epoch.keyed(key)]
	return c, h.awaitEpoch(ctx, s.epoch.Number)
}

// SetPolicy changes a container's policy. It returns once the epoch says so; a
// move that this calls for has then only begun. If the policy has changed since c
// was read it fails with ErrOvertaken, or p would undo that change unseen.
func (h *Host) SetPolicy(ctx context.Context, c Container, p Policy) error {
	return h.revise(ctx, func(Epoch) (request, error) {
		return request{verb: verbSetPolicy, container: Container{ID: c.ID, Policy: p}, revised: c.Revised, node: Node{ID: h.self}}, nil
	})
}

// RemoveContainer takes a container out of the epoch for good, whatever is in it.
// That it is gone already is no error.
func (h *Host) RemoveContainer(ctx context.Context, id GroupID) error {
	return h.revise(ctx, func(Epoch) (request, error) {
		return request{verb: verbRemove, container: Container{ID: id}}, nil
	})
}

func (c Container) canMove() bool { return c.Generation+1 < maxGenerations }

func (e Epoch) keyed(key [16]byte) int {
	return slices.IndexFunc(e.Containers, func(c Container) bool { return c.Key == key })
}

func (s *cluster) create(r request) (bool, error) {
	c := r.container
	switch {
	case c.Key == [16]byte{}:
		return false, errNoKey
	case s.epoch.keyed(c.Key) >= 0:
		return false, nil
	case c.ID != s.epoch.LastContainer+1: // so a late repeat brings nothing back
		return false, ErrOvertaken
	case c.ID > ident.LastContainer:
		return false, errNoMoreContainerIDs
	case len(s.epoch.Containers) >= maxContainers:
		return false, errTooManyContainers
	case len(c.Genesis) == 0 || len(c.Genesis) > MaxGenesisBytes:
		return false, errGenesis
	}
	l := r.survey(s.epoch)
	p, err := l.placement(c.Policy, Placement{}, r.node.ID)
	if err != nil {
		return false, err
	}
	voters, err := l.found(p, nil)
	if err != nil {
		return false, err
	}
	if c.Keepers, err = l.keepersFor(c.Policy, nil, r.node); err != nil {
		return false, err
	}
	e := s.epoch.next(fmt.Sprintf("container %d was created, %s", c.ID, p.describe()))
	c.Subquorum, c.Founders, c.Revised = e.subquorumFor(p, voters.ids()), voters.ids(), e.Number
	c.Armed, c.Failover = c.Policy.AutoFailover, Failover{} // no node has the container without its policy
	e.Containers, e.LastContainer = append(e.Containers, c), c.ID
	s.epoch = e
	return true, nil
}

func (s *cluster) setPolicy(r request) (bool, error) {
	c, found := s.epoch.Container(r.container.ID)
	switch {
	case !found:
		return false, ErrNoContainer
	case c.Policy == r.container.Policy:
		return false, nil
	case c.Revised != r.revised:
		return false, ErrOvertaken
	case c.Failover.Phase == Frozen:
		return false, errFrozen
	case !c.canMove():
		return false, errNoMoreMoves
	}
	l := r.survey(s.epoch)
	q, _ := l.Subquorum(c.Subquorum)
	p, err := l.placement(r.container.Policy, q.Placement, r.node.ID)
	if err != nil {
		return false, err
	}
	keepers, err := l.keepersFor(r.container.Policy, c.Keepers, r.node)
	if err != nil {
		return false, err
	}
	if p == q.Placement {
		s.epoch = s.epoch.next(fmt.Sprintf("container %d has a new policy", c.ID))
	} else {
		present := l.roster(q.Voters)
		present.addLoad(-1)
		voters, err := l.found(p, present)
		if err != nil {
			return false, err
		}
		s.epoch = s.epoch.next(fmt.Sprintf("container %d was asked to be %s, with %d voters", c.ID, p.describe(), len(voters)))
		s.epoch.move(c.ID, p, voters.ids())
	}
	next := &s.epoch.Containers[s.epoch.containerPlace(c.ID)]
	next.Policy, next.Keepers, next.Revised = r.container.Policy, keepers, s.epoch.Number
	next.Armed = next.Armed && next.Policy.AutoFailover
	return true, nil
}

func (s *cluster) remove(r request) (bool, error) {
	c, found := s.epoch.Container(r.container.ID)
	switch {
	case s.epoch.Removed(r.container.ID):
		return false, nil
	case !found:
		return false, ErrNoContainer
	case c.ID == ident.Top:
		return false, errRemoveTop
	}
	s.epoch = s.epoch.next(fmt.Sprintf("container %d was removed", c.ID))
	s.epoch.Containers = slices.DeleteFunc(s.epoch.Containers, func(o Container) bool { return o.ID == c.ID })
	s.epoch.dropIfUnused(c.Subquorum)
	return true, nil
}
