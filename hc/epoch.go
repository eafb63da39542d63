package hc

import (
	"slices"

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
	Edge             bool // it never votes
}

// SubquorumID numbers the subquorums from 1. None is used twice.
type SubquorumID uint64

// Subquorum is a few nodes that order the commands of some containers.
type Subquorum struct {
	ID SubquorumID
	// Voters are the nodes that are meant to vote. Each starts to do so only
	// when it has caught up.
	Voters []ident.Node
}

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

// Container looks a container up.
func (e Epoch) Container(id GroupID) (Container, bool) {
	if i := slices.IndexFunc(e.Containers, func(c Container) bool { return c.ID == id }); i >= 0 {
		return e.Containers[i], true
	}
	return Container{}, false
}

// Subquorum looks a subquorum up.
func (e Epoch) Subquorum(id SubquorumID) (Subquorum, bool) {
	if i := slices.IndexFunc(e.Subquorums, func(s Subquorum) bool { return s.ID == id }); i >= 0 {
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
		codec.Slice(c, &s.Voters, nodeField)
	})
	codec.Slice(c, &e.Containers, func(t *Container, c *codec.Codec) {
		codec.Uint(c, &t.ID)
		c.Require(t.ID != rootQuorum && t.ID <= ident.LastContainer)
		codec.Uint(c, &t.Subquorum)
		codec.Uint(c, &t.Generation)
		bytesField(c, &t.Genesis, MaxCommandBytes)
		codec.Slice(c, &t.Founders, nodeField)
	})
}

func (n *Node) fields(c *codec.Codec) {
	codec.Uint(c, &n.ID)
	c.String(&n.Name)
	c.String(&n.Site)
	c.String(&n.Addr)
	c.Bool(&n.Edge)
}
