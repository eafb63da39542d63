package node

import (
	"encoding/binary"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// threeVoters runs core nodes in this process, on the real disk and loopback.
func threeVoters(b *testing.B) (nodes []*ClusterNode) {
	check := func(err error) {
		if b.Helper(); err != nil {
			b.Fatal(err)
		}
	}
	for i := range 3 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(err)
		config := Config{Settings: Settings{Name: fmt.Sprint("n", i), Site: "here"}, Disk: disk.OS(b.TempDir()), Listener: listener}
		if i > 0 {
			invitation, err := nodes[0].Invite(b.Context(), false, time.Hour)
			check(err)
			token, err := transport.ParseToken(invitation.Token)
			check(err)
			config.Join = &token
		}
		n, err := Open(b.Context(), config)
		check(err)
		b.Cleanup(func() { check(n.tearDown()) })
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		settle(b, n)
	}
	return nodes
}

func processorTime() time.Duration {
	var used syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &used) // it cannot fail
	return time.Duration(used.Utime.Nano() + used.Stime.Nano())
}

// BenchmarkPuts has 64 clients commit 100 bytes at a time through three nodes. Its
// processor time is that of all three.
func BenchmarkPuts(b *testing.B) {
	const clients = 64
	for _, load := range []struct {
		name string
		path func(client, n int) string
	}{
		{"new", func(client, n int) string { return fmt.Sprintf("/own/%02d/%07d", client, n) }},
		{"again", func(client, n int) string { return fmt.Sprintf("/own/%02d/%07d", client, n/clients%100) }},
		{"shared", func(client, n int) string { return fmt.Sprintf("/all/%02d-%07d", client, n) }},
	} {
		b.Run(load.name, func(b *testing.B) {
			var trees []bypath.Tree
			nodes := threeVoters(b)
			for _, n := range nodes {
				trees = append(trees, n.Volume().Paths())
			}
			var issued atomic.Int64
			var all sync.WaitGroup
			b.ReportAllocs()
			b.ResetTimer()
			before, applied := processorTime(), nodes[0].group(ident.Top).Applied
			for client := range clients {
				all.Go(func() {
					for n := issued.Add(1); n <= int64(b.N); n = issued.Add(1) {
						data := binary.BigEndian.AppendUint64(make([]byte, 92, 100), uint64(n))
						put := bypath.Write{Verb: bypath.Put, Path: load.path(client, int(n)), Data: data, Commit: true}
						if _, err := trees[client%len(trees)].Write(b.Context(), put); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			all.Wait()
			b.StopTimer()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "puts/s")
			b.ReportMetric(float64(b.N)/float64(nodes[0].group(ident.Top).Applied-applied), "puts/entry")
			b.ReportMetric(float64((processorTime()-before).Microseconds())/float64(b.N), "cpu-µs/op")
		})
	}
}
