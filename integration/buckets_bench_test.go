package integration

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// BenchmarkSourceTreeOnBuckets counts the requests, to all three buckets together, of one
// mount that unpacks Go's source tree and of a new one that reads it.
func BenchmarkSourceTreeOnBuckets(b *testing.B) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	must(b, err)
	archive := filepath.Join(b.TempDir(), "src.tar")
	must(b, exec.Command("tar", "-cf", archive, "--mode=u+w", "-C", strings.TrimSpace(string(root)), "src/").Run())
	for name, layout := range map[string][]string{"copies": nil, "erasure": {"--erasure", "2+1"}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				p, c := newProviders(b), newCluster(b)
				for _, server := range p {
					server.SetFaults(buckettest.Faults{RoundTrip: 40 * time.Millisecond})
				}
				key := filepath.Join(c.dir, "key")
				writeFile(b, key, bytes.Repeat([]byte("key"), 12))
				for _, step := range [][2]string{{"unpack", "-xf"}, {"read", "-df"}} {
					n := c.node(slices.Concat(layout, p.flags("fluid", "fluid", "fluid"), []string{"--key-file", key})...)
					n.env = p[0].Env()
					n.start()
					began := time.Now()
					if out, err := exec.Command("tar", step[1], archive, "-C", n.mount).CombinedOutput(); err != nil {
						b.Fatalf("%s: %v\n%.2000s", step[0], err, out)
					}
					n.ctl("sync")
					b.ReportMetric(time.Since(began).Seconds(), step[0]+"-s")
					reportRequests(b, n, step[0])
					n.stop()
				}
			}
		})
	}
}

func reportRequests(b *testing.B, n *node, step string) {
	sums := map[string]uint64{}
	for _, bucket := range n.status().Buckets {
		r := bucket.Requests
		for kind, count := range map[string]uint64{
			"GET": r.Get, "PUT": r.Put, "LIST": r.List, "DELETE": r.Delete, "KiB-sent": bucket.SentBytes >> 10, "KiB-received": bucket.ReceivedBytes >> 10,
		} {
			sums[kind] += count
		}
	}
	for kind, sum := range sums {
		b.ReportMetric(float64(sum), step+"-"+kind)
	}
}
