package hc

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// GroupID names a log: the root quorum's, or else a container's.
type GroupID = ident.Container

const rootQuorum GroupID = 0

// Node is a member of the cluster.
type Node struct {
	ID               ident.Node
	Name, Site, Addr string
	Edge             bool     // it never votes
	Key              [32]byte // names the key that it was admitted with

	// Eventual is a core node's own word that it may have work of which no log knows.
	Eventual bool

	// Leaving is set while the node is being removed. Others take its place in
	// every subquorum, and it is no longer meant to vote in the root quorum.
	Leaving bool
	Revised uint64 // the epoch in which Leaving last changed
}

// Epoch is the root quorum's numbered map of the cluster.
type Epoch struct {
	Number     uint64
	Reason     string      // what changed since the epoch before
	Nodes      []Node      // in order of id
	Subquorums []Subquorum // in order of id
	Containers []Container // in order of id

	// The highest ids ever given out. None is used twice.
	LastNode      ident.Node
	LastSubquorum SubquorumID
	LastContainer GroupID

	recovery recoveries
}

// Node looks a node up.
func (e Epoch) Node(id ident.Node) (Node, bool) {
	if i := e.place(id); i >= 0 {
		return e.Nodes[i], true
	}
	return Node{}, false
}

func (e Epoch) place(id ident.Node) int {
	return search(e.Nodes, id, func(n Node) ident.Node { return n.ID })
}

func (e Epoch) containerPlace(id GroupID) int {
	return search(e.Containers, id, func(c Container) GroupID { return c.ID })
}

func (e Epoch) subquorumPlace(id SubquorumID) int {
	return search(e.Subquorums, id, func(q Subquorum) SubquorumID { return q.ID })
}

// search returns the index of the item with an id, or -1.
func search[T any, ID cmp.Ordered](sorted []T, id ID, idOf func(T) ID) int {
	if i, found := slices.BinarySearchFunc(sorted, id, func(item T, id ID) int { return cmp.Compare(idOf(item), id) }); found {
		return i
	}
	return -1
}

// Expelled reports whether a node was a member and never will be again. One
// that joined after this epoch is not expelled.
func (e Epoch) Expelled(id ident.Node) bool {
	return ident.First <= id && id <= e.LastNode && e.place(id) < 0
}

// Removed reports the same of a container.
func (e Epoch) Removed(id GroupID) bool {
	return ident.Top <= id && id <= e.LastContainer && e.containerPlace(id) < 0
}

// Spares returns the core nodes that are in no subquorum and are not leaving.
func (e Epoch) Spares() []ident.Node {
	return slices.DeleteFunc(e.voters(rootQuorum), e.names)
}

// names reports whether a node is meant to vote in some subquorum.
func (e Epoch) names(id ident.Node) bool {
	return slices.ContainsFunc(e.Subquorums, func(q Subquorum) bool { return slices.Contains(q.Voters, id) })
}

// Container looks a container up.
func (e Epoch) Container(id GroupID) (Container, bool) {
	if i := e.containerPlace(id); i >= 0 {
		return e.Containers[i], true
	}
	return Container{}, false
}

// Subquorum looks a subquorum up.
func (e Epoch) Subquorum(id SubquorumID) (Subquorum, bool) {
	if i := e.subquorumPlace(id); i >= 0 {
		return e.Subquorums[i], true
	}
	return Subquorum{}, false
}

// voters returns the nodes that are meant to vote in a group.
func (e Epoch) voters(id GroupID) []ident.Node {
	if c, found := e.Container(id); found {
		s, _ := e.Subquorum(c.Subquorum)
		return s.Voters
	}
	var core []ident.Node
	for _, n := range e.Nodes {
		if id == rootQuorum && !n.Edge && !n.Leaving {
			core = append(core, n.ID)
		}
	}
	return core
}

// cores returns all the core nodes, whether or not they are leaving.
func (e Epoch) cores() (ids []ident.Node) {
	for _, n := range e.Nodes {
		if !n.Edge {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// noteRevotes marks the containers that had other voters in the epoch before.
func (e Epoch) noteRevotes(before Epoch) {
	for i, c := range e.Containers {
		if before.containerPlace(c.ID) >= 0 && !slices.Equal(before.voters(c.ID), e.voters(c.ID)) {
			e.Containers[i].revoted = e.Number
		}
	}
}

func (e Epoch) clone() Epoch {
	e.Nodes = slices.Clone(e.Nodes)
	e.Containers = slices.Clone(e.Containers)
	e.Subquorums = slices.Clone(e.Subquorums)
	for i, s := range e.Subquorums {
		e.Subquorums[i].Voters = slices.Clone(s.Voters)
	}
	return e
}

// next returns a successor to e for the caller to edit.
func (e Epoch) next(reason string) Epoch {
	e = e.clone()
	e.Number++
	e.Reason = strings.ToValidUTF8(reason[:min(len(reason), maxReasonBytes)], "")
	return e
}

func (e *Epoch) fields(c *codec.Codec) {
	versionField(c)
	codec.Uint(c, &e.Number)
	c.String(&e.Reason)
	codec.Slice(c, &e.Nodes, (*Node).fields)
	codec.Slice(c, &e.Subquorums, (*Subquorum).fields)
	codec.Slice(c, &e.Containers, (*Container).fields)
	codec.Uint(c, &e.LastNode)
	codec.Uint(c, &e.LastSubquorum)
	codec.Uint(c, &e.LastContainer)
	e.recovery.fields(c)
}

func (n *Node) fields(c *codec.Codec) {
	codec.Uint(c, &n.ID)
	c.String(&n.Name)
	c.String(&n.Site)
	c.String(&n.Addr)
	c.Bool(&n.Edge)
	c.Fixed(n.Key[:])
	c.Bool(&n.Eventual)
	c.Bool(&n.Leaving)
	codec.Uint(c, &n.Revised)
}
