package node

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/web"
)

func TestADataDirectoryKeepsItsKindOfHome(t *testing.T) {
	addresses, err := ParseBuckets([]string{"s3://only"})
	must(t, err)
	memory := buckettest.NewMemory()
	buckets := Buckets{Addresses: addresses, dial: func(bucket.Address) (bucket.Store, error) { return memory, nil }}
	secret := Secret{Get: func(bool) ([]byte, error) { return []byte("a secret of some length"), nil }}
	// run starts a daemon, and stops it once it is ready.
	run := func(d Daemon) error {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		d.Ready, d.Web.Addr = stop, web.Off
		return d.Run(ctx)
	}
	ofCluster, onBuckets := t.TempDir(), t.TempDir()
	must(t, run(Daemon{DataDir: ofCluster}))
	must(t, run(Daemon{DataDir: onBuckets, Buckets: buckets, Secret: secret}))

	look := func() (all []string) {
		for _, dir := range []string{ofCluster, onBuckets} {
			must(t, filepath.Walk(dir, func(name string, info fs.FileInfo, err error) error {
				if err == nil {
					all = append(all, fmt.Sprint(name, info.Size(), info.ModTime()))
				}
				return err
			}))
		}
		return append(all, fmt.Sprint(memory.Contents()))
	}
	before := look()
	wantError(t, run(Daemon{DataDir: ofCluster, Buckets: buckets, Secret: secret}), "belongs to a cluster")
	wantError(t, run(Daemon{DataDir: ofCluster, Buckets: buckets}), "belongs to a cluster")
	wantError(t, run(Daemon{DataDir: ofCluster, Buckets: Buckets{Layout: bucket.Layout{Data: 2, Parity: 1}}}), "give --bucket too")
	wantError(t, run(Daemon{DataDir: onBuckets, Secret: secret, API: "127.0.0.1:0"}), "no use for --api")
	_, err = Recovery{DataDir: onBuckets, Secret: secret, Confirmed: true}.Run(t.Context())
	wantError(t, err, "--replace-bucket")
	if !slices.Equal(look(), before) {
		t.Error("a start that was refused has written something")
	}
}
