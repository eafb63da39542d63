package hc

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// GroupID names a group: the root quorum or a subquorum.
type GroupID uint64

const (
	rootQuorum GroupID = 0

	// FirstSubquorum is founded with the cluster, and owns "/".
	FirstSubquorum GroupID = 1
)

// Node is a member of the cluster.
type Node struct {
	ID               ident.Node
	Name, Site, Addr string
	Edge             bool // it never votes
}

// Subquorum is a group that orders the commands of some containers.
type Subquorum struct {
	ID GroupID
	// Voters are the nodes that are meant to vote. Each starts to do so only
	// when it has caught up.
	Voters []ident.Node
}

// Container is a subtree and the subquorum that owns it.
type Container struct {
	Path      string
	Subquorum GroupID
}

// Epoch is the root quorum's numbered map of the cluster.
type Epoch struct {
	Number     uint64
	Reason     string // what changed since the epoch before
	Nodes      []Node // in order of id
	Subquorums []Subquorum
	Containers []Container
}

// Node looks a node up.
func (e Epoch) Node(id ident.Node) (Node, bool) {
	if i := e.place(id); i >= 0 {
		return e.Nodes[i], true
	}
	return Node{}, false
}

func (e Epoch) place(id ident.Node) int {
	return slices.IndexFunc(e.Nodes, func(n Node) bool { return n.ID == id })
}

// voters returns the nodes that are meant to vote in a group.
func (e Epoch) voters(id GroupID) []ident.Node {
	for _, s := range e.Subquorums {
		if s.ID == id {
			return s.Voters
		}
	}
	var core []ident.Node
	for _, n := range e.Nodes {
		if id == rootQuorum && !n.Edge {
			core = append(core, n.ID)
		}
	}
	return core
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
	e.Reason = reason
	return e
}

func (e *Epoch) fields(c *codec.Codec) {
	versionField(c)
	codec.Uint(c, &e.Number)
	c.String(&e.Reason)
	codec.Slice(c, &e.Nodes, (*Node).fields)
	codec.Slice(c, &e.Subquorums, func(s *Subquorum, c *codec.Codec) {
		codec.Uint(c, &s.ID)
		c.Require(s.ID != rootQuorum)
		codec.Slice(c, &s.Voters, nodeField)
	})
	codec.Slice(c, &e.Containers, func(t *Container, c *codec.Codec) {
		c.String(&t.Path)
		codec.Uint(c, &t.Subquorum)
	})
}

func (n *Node) fields(c *codec.Codec) {
	codec.Uint(c, &n.ID)
	c.String(&n.Name)
	c.String(&n.Site)
	c.String(&n.Addr)
	c.Bool(&n.Edge)
}
