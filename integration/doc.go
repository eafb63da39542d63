// Package integration tests FluidFS as its users meet it: the real commands,
// run as child processes on loopback, with real mounts.
//
// A test that lacks a tool or a privilege is skipped, unless the variable CI is
// set, when it fails. Under go test -race the commands are built with the race
// detector too, and a race in any of them fails the test.
package integration
