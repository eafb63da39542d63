// Package hc is hierarchical consensus: it puts opaque commands in order, and
// keeps the state that they produce on every node.
//
// A Host runs one replica of every group. The root quorum commits epochs and
// invitations; each subquorum that the epoch names commits the commands of a
// Machine. A group's members replicate its log with Raft. Every other node
// follows the committed log from the nearest node that has it, and keeps it
// in the same form, so that it can become a member from what it has. A
// subquorum's leadership moves to the voter through which most commands come.
//
// The core is passive. It runs under one lock, when it is handed a message, a
// tick, a request or finished disk work, and it has no clock, no goroutines
// and no writes of its own. The slow work is done outside the lock by four
// steps: append, apply, fetch and upkeep. Run gives each of them a goroutine;
// a simulation calls them in any order that it likes.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package hc
