package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/node"
)

func TestBucketFlags(t *testing.T) {
	for _, c := range []struct {
		args []string
		want string
	}{
		{[]string{"--bucket=s3://a/x", "--bucket=s3://b?profile=p, s3://c", "--erasure=2+1"}, "[s3://a/x s3://b?profile=p s3://c] 2+1"},
		{[]string{"--bucket=s3://a", "--bucket="}, "--bucket is empty"},
		{[]string{"--bucket=s3://a", "--bucket=https://id:hidden@host/b"}, "--bucket number 2"},
		{[]string{"--replace-bucket=s3://a?secret=hidden"}, "--replace-bucket:"},
		{[]string{"--erasure=3"}, "write K+M"},
	} {
		var b node.Buckets
		flags := pflag.NewFlagSet("", pflag.ContinueOnError)
		check := bucketFlags(flags, &b)
		if err := flags.Parse(c.args); err != nil {
			t.Fatal(err)
		}
		err := check()
		if got := fmt.Sprintln(b.Addresses, b.Layout, err); !strings.Contains(got, c.want) || strings.Contains(got, "hidden") {
			t.Errorf("%q gave %s", c.args, got)
		}
	}
}
