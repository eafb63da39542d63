package node

import (
	"fmt"
	"net"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// BenchmarkReport measures what a node does four times a second, with idle containers.
func BenchmarkReport(b *testing.B) {
	const containers = 256
	listener, err := net.Listen("tcp", anyLoopbackPort)
	must(b, err)
	n, err := Open(b.Context(), Config{Disk: disktest.New(), Listener: listener})
	must(b, err)
	defer func() { must(b, n.tearDown()) }()
	for i := range containers {
		must(b, n.CreateContainer(b.Context(), fmt.Sprint("/", i), control.Policy{}, control.Owner{}))
	}
	settle(b, n)
	b.ReportAllocs()
	for b.Loop() {
		n.observe()
	}
}
