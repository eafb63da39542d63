// Package release says which FluidFS this is, and with which others it can work.
package release

import (
	"fmt"
	"runtime/debug"
	"sync"
)

// The protocols that this release speaks.
//
// A protocol's number rises only with a change that an older release would
// misread: not for a new call or a field that can be ignored. The release that
// brings protocol N goes on speaking N-1, and commits nothing that needs N until
// every member has said that it speaks that. So a cluster is upgraded one node
// at a time.
var (
	// Nodes is for what nodes say to each other, the commands in their logs included.
	Nodes = Protocols{Oldest: 1, Newest: 1}
	// Control is for what fluidctl says to its node.
	Control = Protocols{Oldest: 1, Newest: 1}
)

// Protocols is a range of protocol numbers, both ends included.
type Protocols struct{ Oldest, Newest uint32 }

// Overlaps reports whether p and other have a protocol in common.
func (p Protocols) Overlaps(other Protocols) bool {
	return max(p.Oldest, other.Oldest) <= min(p.Newest, other.Newest)
}

func (p Protocols) String() string {
	if p.Oldest == p.Newest {
		return fmt.Sprint(p.Newest)
	}
	return fmt.Sprintf("%d to %d", p.Oldest, p.Newest)
}

// version is set by the linker in a packaged release.
var version string

// Version names the release. It is for people: only Protocols decide anything.
func Version() string { return findVersion() }

var findVersion = sync.OnceValue(func() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
})
