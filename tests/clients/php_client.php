<?php

// Drives a server on loopback with php-memcached.
// Usage: php_client.php text|binary PORT [USER PASSWORD]

declare(strict_types=1);

$expect = function (mixed $actual, mixed $expected): void {
    if ($actual !== $expected) {
        throw new RuntimeException('got ' . substr(var_export($actual, true), 0, 200));
    }
};

$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, $argv[1] === 'binary');
$client->setOption(Memcached::OPT_TCP_NODELAY, true);
$client->setOption(Memcached::OPT_COMPRESSION, false);
if (isset($argv[3])) {
    $client->setSaslAuthData($argv[3], $argv[4]);
}
$client->addServer('127.0.0.1', (int) $argv[2]);

$expect($client->get('a'), false);
$expect($client->getResultCode(), Memcached::RES_NOTFOUND);
$expect($client->replace('a', 'x'), false);
$expect($client->add('a', 'b'), true);
$expect($client->add('a', 'x'), false);
$expect($client->append('a', 'c'), true);
$expect($client->prepend('a', 'a'), true);
$expect($client->touch('a', 100), true);
$expect($client->touch('absent', 100), false);

$found = $client->get('a', null, Memcached::GET_EXTENDED);
$expect($found['value'], 'abc');
$expect($client->cas($found['cas'], 'a', 'swapped'), true);
$expect($client->cas($found['cas'], 'a', 'late'), false);
$expect($client->getResultCode(), Memcached::RES_DATA_EXISTS);

foreach (['', "\r\nEND\r\n\0", random_bytes(700_000), ['serialized' => [1, 2]], 1.5, true] as $value) {
    $expect($client->set('value', $value), true);
    $expect($client->get('value'), $value);
}
$expect($client->set('a', random_bytes(2 << 20)), false);
$expect($client->getResultCode(), Memcached::RES_E2BIG);
$expect($client->get('a'), false);

$expect($client->set('number', 10), true);
$expect($client->increment('number', 5), 15);
$expect($client->decrement('number', 6), 9);
$expect($client->get('number'), 9);

$many = [];
foreach (range(1, 400) as $number) {
    $many["one-key-of-a-long-list:$number"] = "value $number";
}
$expect($client->setMulti($many), true);
$expect($client->getMulti([...array_keys($many), 'absent']), $many);
$expect($client->delete(array_key_first($many)), true);
$expect($client->delete(array_key_first($many)), false);
$expect($client->flush(), true);
$expect($client->getMulti(array_keys($many)), []);

$expect(str_starts_with(current($client->getVersion()), '1.6.'), true);
$expect(current($client->getStats())['get_hits'] > count($many), true);
echo "passed\n";
