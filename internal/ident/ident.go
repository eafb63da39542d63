// Package ident names the nodes and containers of a cluster, for every layer alike.
package ident

// An inode number is a container, a node and a count, and must fit in 63 bits.
const (
	ContainerBits = 13
	NodeBits      = 14
)

// Node identifies a node within its cluster. The root quorum hands out ids in
// order, from First, and never gives one out twice. Zero is no node.
type Node uint64

const (
	// First is the node that founded the cluster.
	First Node = 1

	// Last is the highest id.
	Last Node = 1<<NodeBits - 1
)

// Container identifies a subtree that has a log of its own. Ids are handed out
// as those of nodes are. Zero is no container.
type Container uint64

const (
	// Top is "/", which is founded with the cluster.
	Top Container = 1

	// LastContainer is the highest id.
	LastContainer Container = 1<<ContainerBits - 1
)
