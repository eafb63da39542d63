// Package hc is hierarchical consensus: it puts opaque commands in order, and
// keeps the state that they produce on every node.
//
// A Host runs one replica of every group. The root quorum commits epochs and
// invitations; each container that the epoch names is a log of commands for a
// Machine. A group's members replicate its log with Raft. Every other node
// follows the committed log from a near node that has it, and keeps it in the
// same form, so that it can become a member from what it has. A container's
// leadership moves to the voter through which most commands come. A follower with
// no way to a leader catches up from any peer that is ahead (tutor.go), and an
// edge may follow only some containers (choice.go).
//
// Each leader steers its group towards the epoch. Voters change by learner
// catch-up and joint consensus (voters.go). A container changes subquorums by a
// tombstone, which ends one generation of its log and names the voters of the
// next (tombstone.go). Timeouts follow the measured round trips (clock.go), and
// a container with nothing to do sends nothing (sleep.go).
//
// A container whose subquorum is lost fails over: the root freezes it, and names
// a generation that forks from the most advanced replica (failover.go, inquest.go,
// fence.go). What other replicas had past that point they keep as orphans
// (orphans.go). Recover forks the root's own log in the same way.
//
// The core is passive. It runs under one lock, when it is handed a message, a
// tick, a request or finished disk work, and it has no goroutines and no writes
// of its own, and a clock only for obligations. The slow work is done outside
// the lock by four steps: append, apply, fetch and upkeep. Run gives each of them
// a goroutine; a simulation calls them in any order that it likes.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package hc
