# frozen_string_literal: true

# Drives a server on loopback with Dalli.
# Usage: ruby_client.rb PORT [USER PASSWORD]

require 'dalli'
require 'logger'

# @param actual [Object]
# @param expected [Object]
# @return [void]
def expect(actual, expected)
  raise "got #{actual.inspect[0, 200]}, not #{expected.inspect[0, 200]}" unless actual == expected
end

Dalli.logger = Logger.new($stderr)
port, username, password = ARGV
client = Dalli::Client.new("127.0.0.1:#{port}", username: username, password: password, socket_timeout: 60)

client.replace('a', 'x')
expect client.get('a'), nil
client.add('a', 'b', 0, raw: true)
expect client.add('a', 'x'), false
expect client.append('a', 'c'), true
expect client.prepend('a', 'a'), true
expect client.gat('a', 100), 'abc'
expect client.touch('a', 100), true
expect client.touch('absent', 100), nil

_, cas = client.get_cas('a')
client.set_cas('a', 'swapped', cas)
expect client.set_cas('a', 'late', cas), false
expect client.delete_cas('a', cas), false
expect client.get('a'), 'swapped'

['', "\r\nEND\r\n\0", Random.bytes(700_000), { marshalled: [1, 2] }].each do |value|
  client.set('value', value)
  expect client.get('value'), value
end

expect client.incr('number', 5), nil
expect client.incr('number', 5, 0, 10), 10
expect client.incr('number', 5), 15
expect client.decr('number', 6), 9

many = (1..400).to_h { |number| ["one-key-of-a-long-list:#{number}", number] }
client.multi { many.each { |key, value| client.set(key, value) } }
expect client.get_multi(many.keys + ['absent']), many
expect client.delete(many.keys.first), true
expect client.get(many.keys.first), nil
client.flush
expect client.get_multi(many.keys), {}

expect client.version.values.first[0, 4], '1.6.'
expect client.stats.values.first['get_hits'].to_i > many.size, true
puts 'passed'
