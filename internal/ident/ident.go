// Package ident names the nodes of a cluster, for every layer alike.
package ident

// Node identifies a node within its cluster. The root quorum hands out ids in
// order, from First, and never gives one out twice. Zero is no node.
type Node uint64

const (
	// First is the node that founded the cluster.
	First Node = 1

	// Last is the highest id: each node owns a range of 2^40 inode numbers,
	// and those must fit in 63 bits.
	Last Node = 1<<23 - 1
)
