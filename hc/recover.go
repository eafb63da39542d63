package hc

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// The lost majority may have gone on without the survivors, so a recovery passes
// over this many ids of nodes and of containers. For other numbers see leap.
const skippedIDs = 256

var (
	errNothingToRecover = errors.New("this node never received the cluster's state: recover from another")
	errRecoverOnEdge    = errors.New("an edge cannot vote: recover from a core node")
	errNoMoreRecoveries = errors.New("the cluster has been recovered as often as it can be: copy its files to a new one")
)

// Recovery says who is left of a cluster.
type Recovery struct {
	Survivors []ident.Node // besides the node that recovers
	DropEdges bool         // expel the edges that are not among them too
	DryRun    bool         // change nothing
	Now       time.Time    // for the history
}

// Recovered is what a recovery has done, or would do.
type Recovered struct {
	Before, After Epoch
	Expelled      []Node
	Containers    []RecoveredContainer
}

// RecoveredContainer says what a container may have lost.
type RecoveredContainer struct {
	ID GroupID

	// FailsOver is set if the survivors are no quorum of its voters. It then starts
	// again from the most advanced of them, and lacks whatever none of them has.
	FailsOver bool

	Voted bool   // this node was a voter, and so is unlikely to lack much
	Index uint64 // of the last entry known here to be committed; zero if there is no copy
}

// Recover makes a cluster of the survivors, when a majority of the core nodes is
// gone for good. It works on the databases of one of them, which is not running.
// That should be the one with the newest epoch: nodes and containers that it has
// not heard of are dropped. The others take the result up when they meet it,
// unless they have such a container.
//
// It forks the root's log in one write. The new epoch freezes the containers that
// have lost their quorum, and the new root fails them over as it would any other.
func Recover(log, state *kv.DB, self ident.Node, r Recovery) (Recovered, error) {
	at, s, err := loadRoot(log, state)
	if err != nil {
		return Recovered{}, err
	}
	done := Recovered{Before: s.epoch}
	if done.Expelled, err = s.keepOnly(self, r); err != nil {
		return Recovered{}, err
	}
	e, generation := &s.epoch, leap(at.generation, self)
	e.recovery.generation = generation
	for i := range e.Containers {
		c, err := e.recoverContainer(&e.Containers[i], log, state, self)
		if err != nil {
			return Recovered{}, err
		}
		done.Containers = append(done.Containers, c)
	}
	if generation >= maxGenerations || slices.ContainsFunc(e.Containers, func(c Container) bool { return !c.canMove() }) {
		return Recovered{}, errNoMoreRecoveries
	}
	for i, q := range e.Subquorums {
		if e.Subquorums[i].Voters = slices.DeleteFunc(q.Voters, e.Expelled); len(e.Subquorums[i].Voters) == 0 {
			e.Subquorums[i].Voters = []ident.Node{self}
		}
	}
	s.record(r.Now)
	if done.After = s.epoch; r.DryRun {
		return done, nil
	}

	voters := []uint64{uint64(self)}
	for _, id := range e.cores() {
		if id != self {
			voters = append(voters, uint64(id))
		}
	}
	at = at.forked(generation, e.Number, voters)
	var b kv.Batch
	b.Put(key(tagHead, uint64(rootQuorum)), codec.Encode(at.fields))
	s.save(kv.PrefixedWriter(&b, dataPrefix(rootQuorum, at.edition)))
	if err := prepare(log, state); err != nil {
		return Recovered{}, err
	}
	return done, writeSynced(state, &b)
}

// leap returns a number well above n. It ends in the node's id, so that two
// survivors which are both told to recover do not arrive at the same one.
func leap(n uint64, self ident.Node) uint64 {
	return (n>>ident.NodeBits+2)<<ident.NodeBits | uint64(self)
}

// loadRoot returns the root's head, and its state after all of the log. Any entry
// there may have been committed, and acted on, without this node hearing of it.
func loadRoot(log, state *kv.DB) (at head, s cluster, err error) {
	if _, err = checkPairing(log, state); err != nil {
		return at, s, err
	}
	if at, err = loadHead(state, rootQuorum); err != nil {
		return at, s, err
	}
	if at.index == 0 {
		return at, s, errNothingToRecover
	}
	if err = s.load(kv.Prefixed(state, dataPrefix(rootQuorum, at.edition))); err != nil {
		return at, s, err
	}
	l := raftLog{db: log, group: rootQuorum}
	if _, err = load(log, key(tagBase, uint64(rootQuorum)), l.base.fields); err != nil || l.base.index > at.index {
		return at, s, err
	}
	err = l.scan(at.index+1, func(e *raftpb.Entry) bool {
		var r request
		if isCommand(e) && e.GetTerm() >= at.term && codec.Decode(e.GetData(), r.fields) == nil {
			s, _, _ = s.after(r)
		}
		return true
	})
	return at, s, err
}

// keepOnly begins the epoch of a recovery, and returns the nodes that it leaves out.
func (s *cluster) keepOnly(self ident.Node, r Recovery) (expelled []Node, err error) {
	me, found := s.epoch.Node(self)
	switch {
	case !found:
		return nil, ErrNodeRemoved
	case me.Edge:
		return nil, errRecoverOnEdge
	}
	for _, id := range r.Survivors {
		if s.epoch.place(id) < 0 {
			return nil, fmt.Errorf("node %d is not in epoch %d, the newest that is known here: leave it out, or recover from a node that knows it", id, s.epoch.Number)
		}
	}
	e := s.epoch.next(fmt.Sprintf("the cluster was recovered from %q", me.Name))
	e.Number, e.Nodes = leap(e.Number, self), nil
	for _, n := range s.epoch.Nodes {
		if n.ID == self || slices.Contains(r.Survivors, n.ID) || n.Edge && !r.DropEdges {
			n.Leaving, n.Revised = false, e.Number
			e.Nodes = append(e.Nodes, n)
		} else {
			expelled = append(expelled, n)
		}
	}
	e.LastNode = min(e.LastNode+skippedIDs, ident.Last)
	if e.LastContainer < ident.LastContainer {
		e.recovery.skippedAfter = append(slices.Clip(e.recovery.skippedAfter), e.LastContainer)
		e.LastContainer = min(e.LastContainer+skippedIDs, ident.LastContainer)
	}
	e.LastSubquorum = SubquorumID(leap(uint64(e.LastSubquorum), self))
	s.epoch, s.invitations = e, nil // any of them may have been used
	return expelled, nil
}

// recoverContainer raises a container's generation past any that the lost nodes
// may have reached: by a move if it has a quorum, and otherwise by a failover.
func (e *Epoch) recoverContainer(c *Container, log, state *kv.DB, self ident.Node) (RecoveredContainer, error) {
	at, err := loadHead(state, c.ID)
	if err != nil {
		return RecoveredContainer{}, err
	}
	var v vote
	if _, err := load(log, key(tagVote, uint64(c.ID)), v.fields); err != nil {
		return RecoveredContainer{}, err
	}
	survives := func(id ident.Node) bool { return !e.Expelled(id) }
	r := RecoveredContainer{
		ID:        c.ID,
		FailsOver: c.Failover.Phase != Running || at.generation < c.Failover.Generation || !at.hasQuorum(survives) || !isQuorum(e.voters(c.ID), survives),
		Voted:     slices.Contains(nodes(at.conf.GetVoters(), at.conf.GetVotersOutgoing()), self),
		Index:     at.index,
	}
	if generationOf(v.term) == at.generation {
		r.Index = max(at.index, v.commit)
	}
	c.Failover.strike(slices.DeleteFunc(slices.Clone(c.Failover.Awaited), survives), nil)
	c.Generation, c.revoted = leap(max(c.Generation, at.generation), self), e.Number
	if r.FailsOver {
		c.freeze(c.Generation, "")
		c.Failover.Missing = true
	}
	if at.index == 0 {
		// Should no survivor have more, the container starts again from its genesis.
		c.Founders = []ident.Node{self}
	}
	return r, nil
}
